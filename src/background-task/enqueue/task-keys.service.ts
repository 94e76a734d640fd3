import { Injectable } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import type { Envelope } from '../storage/envelope.js';
import type { Terms } from '../storage/holds/hold.js';
import { idOf } from '../storage/ids.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { callerOf } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import { InvalidTaskError } from '../task.errors.js';
import { demand } from './option-checks.js';

interface Keyed {
  id: string;
  data: Envelope;
}

/** Asks a task's key functions. They get the payload and the caller just as the task's run will. */
@Injectable()
export class TaskKeys {
  constructor(private readonly backend: QueueBackend) {}

  limitOf(task: TaskDefinition, keyed: Keyed): Pick<Terms, 'key' | 'max'> {
    const { max, group } = task.options.concurrency ?? {};
    const key = ask(task, 'concurrency', keyed);
    if (key === undefined) return {};
    const owner = group === undefined ? task.name : { group };
    return { key: idOf(this.backend.realm, owner, key), max };
  }

  /** `limitOf` for background work, which has no caller to tell if the key function throws. The worker that claims the task calls the function again, and fails the task. */
  limitIfAny(task: TaskDefinition | undefined, keyed: Keyed): Terms {
    try {
      return task ? this.limitOf(task, keyed) : {};
    } catch {
      return {};
    }
  }

  seriesOf(task: TaskDefinition, keyed: Keyed): string | undefined {
    const key = ask(task, 'debounce', keyed);
    if (key === undefined) return undefined;
    return idOf(this.backend.realm, task.name, callerOf(keyed).tenant, key);
  }
}

function ask(
  task: TaskDefinition,
  option: 'concurrency' | 'debounce',
  keyed: Keyed,
): string | undefined {
  const rule = task.options[option];
  if (!rule) return undefined;
  const payload = task.payloads.peek(keyed.data) as object;
  const label = `The ${option} key of ${task.name}`;
  let key: unknown;
  try {
    key = rule.key(payload, callerOf(keyed));
  } catch (cause) {
    throw new InvalidTaskError(`${label} failed: ${messageOf(cause)}`, {
      cause,
    });
  }
  // An optional field that came as JSON may be `null`.
  if (key === undefined || key === null) return undefined;
  demand(
    typeof key === 'string' ||
      (typeof key === 'number' && Number.isFinite(key)),
    `${label} must be a string, a number or undefined`,
  );
  return String(key);
}
