import { createHash } from 'node:crypto';

/** A UUID, or the id that earlier releases gave a declared schedule's tick. Anything else could name one of BullMQ's own Redis keys. */
export const TASK_ID =
  /^([\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|repeat:[\w.-]{1,100}:\d{1,16})$/;

/** A batch's name is this prefix followed by its members' task name, such as `batch:import.row`. */
export const BATCH = 'batch:';

/** A bulk action's name is this prefix followed by `retry`, `cancel` or `delete`. */
export const BULK = 'bulk:';

/** The same parts always give the same id, shaped as a UUID. */
export function idOf(...parts: unknown[]): string {
  const hex = createHash('sha256').update(JSON.stringify(parts)).digest('hex');
  return hex.replace(
    /^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/,
    '$1-$2-8$3-8$4-$5',
  );
}
