import { SMALL_PAYLOAD, type ScanFilter } from './jobs.js';

/** The SQL expressions that give a task's fields in one table. */
export interface ScanSource {
  createdAt: string;
  error: string;
  caller: string;
  payload: string;
}

/**
 * A `ScanFilter` as SQL, for the table of jobs and for that of holds. `columns` selects the `error`, `caller`
 * and `payload` of a `ScannedTask`. The `values` are those of the parameters from `$first` on.
 */
export function scanSql(
  filter: ScanFilter,
  { createdAt, error, caller, payload }: ScanSource,
  first: number,
): { columns: string; where: string; values: unknown[] } {
  const values: unknown[] = [];
  const parameter = (value: unknown): string =>
    `$${first + values.push(value) - 1}`;
  const has = (text: string, piece: string): string =>
    `strpos(${text}, ${parameter(piece)}) > 0`;

  const columns = [`left(${error}, ${filter.errorLength}) as error`];
  const conditions = filter.caller.map((piece) => has(caller, piece));
  if (filter.name) conditions.push(`name = ${parameter(filter.name)}`);
  if (filter.since)
    conditions.push(`${createdAt} >= ${parameter(filter.since)}`);
  if (filter.withCaller) columns.push(`${caller} as caller`);
  if (filter.payload)
    columns.push(
      `case when length(${payload}) <= ${SMALL_PAYLOAD} then ${payload} end as payload`,
    );
  if (filter.payload?.length) {
    // The collation "C" lowers only ASCII letters, whatever language the database was made for.
    const lowered = `lower((${payload}) collate "C")`;
    const any = filter.payload.map((piece) => has(lowered, piece));
    conditions.push(`(${any.join(' or ')})`);
  }
  return {
    columns: columns.join(),
    where: conditions.join(' and ') || 'true',
    values,
  };
}
