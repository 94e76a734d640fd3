import { Injectable } from '@nestjs/common';
import { SpanKind } from '@opentelemetry/api';
import {
  inSpan,
  ScopeRunner,
  type Caller,
  type Cancellation,
  type Lease,
  type Resolve,
  type ScopeState,
  type Timeline,
} from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import type { Envelope } from '../storage/envelope.js';
import { encode } from '../storage/plain-data.js';
import { callerOf } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import { failuresBefore } from '../task-failed.event.js';
import { TaskTimeoutError } from '../task.errors.js';
import type { TaskHandler, TaskRequest } from '../task.types.js';
import { AttemptContext, type AttemptStore } from './attempt-context.js';
import { Interceptors } from './interceptors.service.js';
import { LockKeeper } from './lock-keeper.service.js';

export interface Attempt {
  task: TaskDefinition;
  id: string;
  number: number;
  data: Envelope;
  scheduledFor?: number;
  store: AttemptStore;
  cancellation: Cancellation;
  /** The lock on the task's job. A trial run in a test has none. */
  lease?: Lease;
  timeline?: Timeline;
}

export interface AttemptEnd {
  /** As stored text. */
  result: string;
  /** Set when the task asked to be run again then. */
  snoozeUntil?: number;
}

/** Runs one attempt: a validated payload, a new scope as the task's caller, and a timeout. */
@Injectable()
export class AttemptRunner {
  constructor(
    private readonly scopes: ScopeRunner,
    private readonly interceptors: Interceptors,
    private readonly locks: LockKeeper,
    private readonly settings: TaskSettings,
  ) {}

  /** Resolves after the scope is disposed. */
  run(attempt: Attempt): Promise<AttemptEnd> {
    const { task, id, number, data, scheduledFor, store, cancellation } =
      attempt;
    const caller = callerOf(attempt);
    if (data.failures) failuresBefore.set(caller, data.failures);
    const logFields = { taskId: id, task: task.name, attempt: number };
    const scope: ScopeState = {
      caller,
      cancellation,
      lease: attempt.lease,
      timeline: attempt.timeline,
      trace: data.trace,
      logFields,
    };
    const request: TaskRequest = {
      id,
      name: task.name,
      attempt: number,
      caller,
    };
    const span = {
      kind: SpanKind.CONSUMER,
      parent: data.trace ?? {},
      attributes: logFields,
    };

    return inSpan(`run ${task.name}`, span, async () => {
      const context = new AttemptContext(
        id,
        number,
        scheduledFor === undefined ? undefined : new Date(scheduledFor),
        scope,
        store,
        this.settings,
      );
      const timer = setTimeout(() => {
        cancellation.cancel(
          new TaskTimeoutError(`The attempt took over ${task.timeoutMs} ms`),
        );
      }, task.timeoutMs);
      try {
        const result = await this.scopes.runIn(scope, request, (resolve) =>
          this.intercepted(attempt, caller, context, resolve),
        );
        return {
          result: encode(result, 'result', this.settings.maxPayloadBytes),
          snoozeUntil: context.snoozeUntil,
        };
      } finally {
        clearTimeout(timer);
        void this.locks.renewIfDue(); // this task may have held the thread, and the next one may do so too
        const writing = context.end();
        if (writing && !scope.abandoned) await writing;
      }
    });
  }

  private async intercepted(
    { task, id, number: attempt, data, cancellation, lease }: Attempt,
    caller: Caller,
    context: AttemptContext,
    resolve: Resolve,
  ): Promise<unknown> {
    const payload: unknown = await task.payloads.decode(data);
    const told = { id, name: task.name, attempt, caller, payload };
    return this.interceptors.around(told, resolve, async () => {
      try {
        const handler = await resolve<TaskHandler>(task.token);
        return await this.locks.withFreshLocks(() => {
          lease?.assertHeld();
          return context.run(() =>
            handler.run(payload as never, context as never),
          );
        });
      } finally {
        // An aborted attempt fails with the abort's reason, whatever the handler returned or threw. So no interceptor commits its work.
        cancellation.throwIfCancelled();
      }
    });
  }
}
