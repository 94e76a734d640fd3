import { Injectable, Logger } from '@nestjs/common';
import { messageOf } from '../../common/index.js';
import type { Caller } from '../../scope/index.js';
import type { Envelope } from '../storage/envelope.js';
import type { Terms } from '../storage/holds/hold.js';
import { idOf } from '../storage/ids.js';
import { QueueBackend } from '../storage/queue-backend.js';
import { callerOf } from '../storage/stored-task.js';
import type { TaskDefinition } from '../task-definition.js';
import { InvalidTaskError } from '../task.errors.js';
import { demand, isShortText } from './option-checks.js';

const MAX_TAGS = 10;

interface Keyed {
  id: string;
  data: Envelope;
}

/** Asks a task's functions for its keys and tags. They get the payload and the caller just as the task's run will. */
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

  uniqueKeyOf(task: TaskDefinition, keyed: Keyed): string | undefined {
    const key = ask(task, 'unique', keyed);
    return key === undefined
      ? undefined
      : idOf(this.backend.realm, task.name, 'unique', key);
  }

  tagsOf(task: TaskDefinition, keyed: Keyed): string[] | undefined {
    const { options } = task;
    if (!options.tags) return undefined;
    const label = `The tags of ${task.name}`;
    const tags = call(task, keyed, label, (payload, caller) =>
      options.tags?.(payload, caller),
    );
    demand(
      Array.isArray(tags) && tags.length <= MAX_TAGS && tags.every(isShortText),
      `${label} must be a list of at most ${MAX_TAGS} texts, each of 1 to 255 characters`,
    );
    return tags.length > 0 ? [...new Set(tags)] : undefined;
  }

  /** `tagsOf` for background work. The task must be stored whatever its function does, so a fault is only logged. */
  tagsIfAny(
    task: TaskDefinition | undefined,
    keyed: Keyed,
  ): string[] | undefined {
    try {
      return task && this.tagsOf(task, keyed);
    } catch (error) {
      new Logger('BackgroundTask').warn(messageOf(error), { taskId: keyed.id });
      return undefined;
    }
  }
}

/** Calls one of a task's functions. If that throws, the 400 names the function by `label`. */
function call(
  task: TaskDefinition,
  keyed: Keyed,
  label: string,
  ask: (payload: object, caller: Caller) => unknown,
): unknown {
  const payload = task.payloads.peek(keyed.data) as object;
  try {
    return ask(payload, callerOf(keyed));
  } catch (cause) {
    throw new InvalidTaskError(`${label} failed: ${messageOf(cause)}`, {
      cause,
    });
  }
}

function ask(
  task: TaskDefinition,
  option: 'concurrency' | 'debounce' | 'unique',
  keyed: Keyed,
): string | undefined {
  const rule = task.options[option];
  if (!rule) return undefined;
  const label = `The ${option} key of ${task.name}`;
  const key = call(task, keyed, label, (payload, caller) =>
    rule.key(payload, caller),
  );
  // An optional field that came as JSON may be `null`.
  if (key === undefined || key === null) return undefined;
  demand(
    typeof key === 'string' ||
      (typeof key === 'number' && Number.isFinite(key)),
    `${label} must be a string, a number or undefined`,
  );
  return String(key);
}
