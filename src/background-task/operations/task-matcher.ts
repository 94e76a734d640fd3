import type { ScanFilter } from '../storage/jobs.js';
import { MAX_ERROR_LENGTH } from '../storage/stored-error.js';
import { callerOf, type StoredTask } from '../storage/stored-task.js';
import { isFinal, type TaskState } from '../task-life.js';
import type { Brief } from './brief.js';
import type { TaskFilter } from './operations.types.js';
import { TextSearch } from './text-search.js';

/** So many characters of a stored error are sure to hold its name. */
const ERROR_NAME_LENGTH = 110;

/** The fields of a `Brief` that take time to read, and so are read only on request or for a filter. */
export interface Extras {
  withTenants?: boolean;
  withCauses?: boolean;
}

/**
 * Applies a filter in two stages. The first is about what a task was enqueued with, which never changes. A
 * server applies it by `scanFilter`, and `matchesTask` applies it to a task that has been read whole. The
 * second stage, `matchesBrief`, comes last, when the search has settled which state each task is in.
 */
export class TaskMatcher {
  /** The states that a matching task can be in. */
  readonly states: readonly TaskState[];
  readonly text?: TextSearch;
  readonly withCauses: boolean;
  readonly scanFilter: ScanFilter;

  /** `states` apply if the filter has no state. */
  constructor(
    readonly filter: TaskFilter,
    states: readonly TaskState[],
    { withTenants = false, withCauses = false }: Extras,
  ) {
    const { state, unfinished, name, since, tenant, correlationId } = filter;
    this.states = (state ? [state] : states).filter(
      (each) => !(unfinished && isFinal(each)),
    );
    if (filter.text) this.text = new TextSearch(filter.text);
    this.withCauses = withCauses || Boolean(filter.cause);
    this.scanFilter = {
      name,
      since: since?.getTime(),
      // Quotes inside the values of the caller's JSON are escaped, so each piece can match only its own field.
      caller: Object.entries({ tenant, correlationId })
        .filter(([, value]) => value !== undefined)
        .map(([field, value]) => `"${field}":${JSON.stringify(value)}`),
      withCaller: withTenants || Boolean(filter.noTenant),
      errorLength: this.withCauses ? MAX_ERROR_LENGTH : ERROR_NAME_LENGTH,
      payload: this.text?.pieces,
    };
  }

  matchesTask(task: StoredTask): boolean {
    const { filter } = this;
    const fields = { ...callerOf(task), ...task, batch: task.data.batch };
    return (
      task.createdAt >= (filter.since?.getTime() ?? 0) &&
      (!filter.tag || Boolean(task.data.tags?.includes(filter.tag))) &&
      (['name', 'queue', 'tenant', 'correlationId', 'batch'] as const).every(
        (field) => fields[field] === (filter[field] ?? fields[field]),
      ) &&
      (this.text?.matches(task.data.payload) ?? true)
    );
  }

  matchesBrief({ state, error, cause, tenant }: Brief): boolean {
    const { filter } = this;
    return (
      this.states.includes(state) &&
      error === (filter.error ?? error) &&
      !(filter.noTenant && tenant) &&
      cause === (filter.cause ?? cause)
    );
  }
}
