import { randomUUID } from 'node:crypto';
import { finalize, Observable } from 'rxjs';
import type { InFlight } from '../common/index.js';
import {
  ambient,
  withAmbient,
  type Ambient,
  type Caller,
  type ScopeState,
} from './ambient.js';
import { Cancellation } from './cancellation.js';
import { holdContextOf } from './message-contexts.js';

/** Where each transport puts, among a handler's arguments, what its providers belong to. */
const OWNER_INDEX: Record<string, number | undefined> = {
  ws: 0,
  rpc: 1,
  graphql: 2,
};

/** A GraphQL operation: the scope that its unguarded fields see, and its caller before any sign-in. */
interface Operation {
  scope: ScopeState;
  unsigned: Caller;
}

const calls = new WeakMap<unknown[], MessageCall>();
const operations = new WeakMap<object, Operation>();

/** One call of a resolver, a gateway's handler or a microservice's, with a caller of its own. */
export class MessageCall {
  private readonly ambient: Ambient & { scope: ScopeState };

  private constructor(
    private readonly owner: object,
    private readonly operation: Operation,
  ) {
    this.ambient = { ...ambient(), scope: { ...operation.scope } };
  }

  /** Nest gives a call's guards and interceptors the same array. Other transports have no call. */
  static of(transport: string, args: unknown[]): MessageCall | undefined {
    const index = OWNER_INDEX[transport];
    if (index === undefined) return undefined;
    let call = calls.get(args);
    if (!call) {
      const owner: object = Object(args[index]);
      const operation =
        transport === 'graphql' ? operationOf(owner) : newOperation();
      calls.set(args, (call = new MessageCall(owner, operation)));
    }
    return call;
  }

  /** Runs the guards. Whom they sign in is also the caller of the fields below that have none. */
  async admit(guards: () => Promise<boolean>): Promise<boolean> {
    const { scope, unsigned } = this.operation;
    this.ambient.scope.caller = unsigned;
    const admitted = await this.run(guards);
    if (admitted && this.ambient.scope.caller !== unsigned)
      scope.caller = this.ambient.scope.caller;
    return admitted;
  }

  /** Runs `work` in the scope, which lasts until it has ended, even if the client has gone. */
  async run<T>(work: () => Promise<T>, inFlight?: InFlight): Promise<T> {
    const release = holdContextOf(this.owner);
    inFlight?.enter();
    try {
      return await withAmbient(this.ambient, work);
    } finally {
      void withAmbient(this.ambient, release).then(() => inFlight?.leave());
    }
  }

  /** The same for a stream of replies, from its subscription to its end. */
  stream(
    replies: Observable<unknown>,
    inFlight?: InFlight,
  ): Observable<unknown> {
    return new Observable((subscriber) => {
      const release = holdContextOf(this.owner);
      inFlight?.enter();
      const end = (): void =>
        void withAmbient(this.ambient, release).then(() => inFlight?.leave());
      return withAmbient(this.ambient, () =>
        replies.pipe(finalize(end)).subscribe(subscriber),
      );
    });
  }

  /** The body of a subscription that is a generator runs only when it is asked for an event. */
  bind(events: AsyncGenerator): void {
    for (const step of ['next', 'return', 'throw'] as const) {
      const resume = events[step].bind(events);
      events[step] = (value?: unknown) => this.run(() => resume(value));
    }
  }
}

/** An operation that came over HTTP is part of that request, and shares its id and its signal. */
function operationOf(context: object): Operation {
  const operation = operations.get(context) ?? newOperation(ambient().scope);
  operations.set(context, operation);
  return operation;
}

function newOperation(
  scope: ScopeState = {
    caller: { roles: [], correlationId: randomUUID() },
    cancellation: new Cancellation(),
  },
): Operation {
  return { scope, unsigned: scope.caller };
}
