import type pg from 'pg';

const COMMENTS = /--.*|\/\*[^]*?\*\//g;
const MAY_CONTROL =
  /^\s*(--|\/\*|begin|start|commit|end|rollback|abort|se[tl]|savepoint|release)/i;

const FORMS = {
  begin: /^(?:begin(?: work| transaction)?|start transaction)\b(?<modes>.*)$/i,
  commit: /^(?:commit|end)(?: work| transaction)?$/i,
  rollback: /^(?:rollback|abort)(?: work| transaction)?$/i,
  savepoint: /^savepoint (?<name>\w+|"[^"]+")$/i,
  release: /^release (?:savepoint )?(?<name>\w+|"[^"]+")$/i,
  rollbackTo:
    /^rollback(?: work| transaction)? to (?:savepoint )?(?<name>\w+|"[^"]+")$/i,
  modes: /^set transaction (?<modes>[^;]*)$/i,
  setting: /^(?:set |select set_config\b)/i,
};

/** What a statement does to a transaction. `modes` are such as `isolation level serializable`. */
export interface Control {
  readonly kind?: keyof typeof FORMS;
  readonly modes: string;
  /** Of a savepoint, quoted. */
  readonly name?: string;
}

export function controlOf({ text }: pg.QueryConfig): Control {
  if (!MAY_CONTROL.test(text)) return { modes: '' };
  const plain = text
    .replace(COMMENTS, ' ')
    .replace(/\s+/g, ' ')
    .replace(/^ | ?; ?$| $/g, '');
  for (const [kind, form] of Object.entries(FORMS)) {
    const match = form.exec(plain);
    if (!match) continue;
    const { modes = '', name } = match.groups ?? {};
    return {
      kind: kind as Control['kind'],
      modes: modes.toLowerCase(),
      name: name?.replace(/^\w+$/, (bare) => `"${bare.toLowerCase()}"`),
    };
  }
  return { modes: '' };
}

/** The answer to a statement that was not sent as it stood. */
export function answerTo(command: string): pg.QueryResult {
  return { command, rowCount: null, oid: 0, rows: [], fields: [] };
}
