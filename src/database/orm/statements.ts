import type pg from 'pg';

const COMMENTS = /--.*|\/\*[^]*?\*\//g;
/** A quick test that spares most statements the parsing below. */
const MAY_CONTROL =
  /^\s*(--|\/\*|begin|start|commit|end|rollback|abort|se[tl]|savepoint|release)/i;

/** Matches the names that Drizzle, TypeORM and Prisma give to savepoints. Any other savepoint is plain SQL. */
const nesting = (verb: string): RegExp =>
  new RegExp(`^${verb} (?<name>(?:sp|typeorm_|prisma_sp_)\\d+)$`);

const FORMS = {
  begin: /^(?:begin(?: work| transaction)?|start transaction)\b(?<modes>.*)$/,
  commit: /^(?:commit|end)(?: work| transaction)?$/,
  rollback: /^(?:rollback|abort)(?: work| transaction)?$/,
  savepoint: nesting('savepoint'),
  release: nesting('release(?: savepoint)?'),
  rollbackTo: nesting('rollback to(?: savepoint)?'),
  modes: /^set transaction (?<modes>[^;]*)$/,
  setting: /^(?:set |select set_config\b)/,
};

/** What a statement does to a transaction. An ordinary statement has no `kind`. */
export interface Control {
  readonly kind?: keyof typeof FORMS;
  /** The text after `begin` or `set transaction`, such as `isolation level serializable`. */
  readonly modes: string;
  /** The name of the savepoint that the statement starts or ends. */
  readonly name?: string;
}

export function controlOf({ text }: pg.QueryConfig): Control {
  if (!MAY_CONTROL.test(text)) return { modes: '' };
  const plain = text
    .replace(COMMENTS, ' ')
    .replace(/\s+/g, ' ')
    .replace(/^ | ?; ?$| $/g, '')
    .toLowerCase();
  for (const [kind, form] of Object.entries(FORMS)) {
    const match = form.exec(plain);
    if (match)
      return { kind: kind as Control['kind'], modes: '', ...match.groups };
  }
  return { modes: '' };
}

/** The result that pg would give for `command`, for a statement that we replaced with another. */
export function answerTo(command: string): pg.QueryResult {
  return { command, rowCount: null, oid: 0, rows: [], fields: [] };
}
