import {
  isDeleted,
  unlessAny,
  where,
  type Findings,
  type Task,
} from '../evidence.js';
import type { Fleet } from '../fleet.js';

export async function checkDeletions(
  tasks: Task[],
  fleet: Fleet,
  graceful: boolean,
): Promise<Findings> {
  const asked = tasks.filter(({ deletion }) => deletion);
  const deleted = asked.filter(isDeleted);
  const deletedAt = ({ deletion }: Task) => Number(deletion?.acknowledgedAt);
  return {
    'A deletion never took effect, or got a wrong status': where(
      asked,
      ({ deletion }) => !isInOrder(deletion?.statuses ?? []),
    ),
    'A task was deleted before it had run': where(
      asked,
      (task) => !task.ends.some(({ at }) => at < deletedAt(task)),
    ),
    'A deleted task can still be read': where(
      deleted,
      ({ state }) => state !== 'missing',
    ),
    'A deleted task left a row': await rowsOf(deleted, fleet),
    // A lost worker may yet start an attempt that it had claimed before, but cannot finish it.
    'A deleted task ran again': where(deleted, (task) =>
      task.starts.some(
        ({ at, scope }) =>
          at > deletedAt(task) && task.ends.some((end) => end.scope === scope),
      ),
    ),
    // The graceful stage may be too short for that.
    'Deletion was not exercised': graceful
      ? []
      : unlessAny(
          deleted.filter(({ deletion }) => deletion?.statuses.includes(409)),
          'no task was refused with 409 and then deleted',
        ),
  };
}

/** A 404 is right only after a request whose answer was lost, since that one may have deleted the task. */
function isInOrder(statuses: (number | undefined)[]): boolean {
  const earlier = statuses.slice(0, -1).filter((status) => status !== 409);
  const last = statuses.at(-1);
  return (
    earlier.every((status) => status === undefined || status === 503) &&
    (last === 204 || (last === 404 && earlier.length > 0))
  );
}

/** Searches every column that holds task ids, in the starter's tables and in BullMQ's. */
async function rowsOf(tasks: Task[], { postgres }: Fleet): Promise<string[]> {
  const ids = `'{${tasks.map(({ id }) => id).join()}}'`;
  const columns = await postgres.query<{ table: string; column: string }>(`
    select table_schema || '.' || table_name as table, column_name as column
    from information_schema.columns
    where table_schema in ('public', 'bullmq') and data_type = 'text'
      and column_name in ('id', 'task', 'job_id')`);
  const searches = columns.map(
    ({ table, column }) =>
      `select ${column} || ' in ${table}' as found from ${table} where ${column} = any(${ids})`,
  );
  const rows = await postgres.query<{ found: string }>(
    searches.join(' union '),
  );
  return rows.map(({ found }) => found);
}
