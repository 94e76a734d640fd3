// Parses `.env` as Docker Compose does, since both read the same file. The dotenv package and Node's
// own parser are not used, because they end a value at any `#` and silently skip the lines that they
// do not understand.

/** An assignment, or the fault of a line that is not one. `text` is what was typed, without the comment. */
export type Statement = { line: number; text: string } & (
  { name: string; value: string } | { fault: string }
);

const BLANK = /^\s*(#|$)/;
/** `NAME=`, `export NAME =` or `NAME: `. */
const NAME = /^\s*(?:export\s+)?([\w.-]+)(?:\s*=|:(?=\s))/;

/** The forms of a quoted value, in the order they are tried. Only a comment may follow one. */
const QUOTED = [
  // Up to the first quote that is not escaped, on whichever line.
  /^[^\S\n]*(["'`])((?:\\.|(?!\1)[^\\])*)\1(?=[^\S\n]*(?:#|\n|$))/s,
  // Up to the line's last quote: "C:\data\" or "{"a":1}".
  /^[^\S\n]*(["'`])([^\n]*?)\1(?=[^\S\n]*(?:\n|$)|[^\S\n]+#)/,
];
/**
 * Matches a value whose opening quote is never properly closed. `"Ann" <ann@example.com>` does not
 * match: it is an unquoted value that begins with a quoted word.
 */
const STRAY_QUOTE = /^(?!".*"\s|'.*'\s)["']/;

const ESCAPES: Record<string, string> = {
  '\\n': '\n',
  '\\r': '\r',
  '\\"': '"',
  '\\$': '$',
  '\\\\': '\\',
};

export function* statementsOf(source: string): Generator<Statement> {
  const lines = source.split(/\r\n?|\n/);
  for (let index = 0; index < lines.length; index++) {
    if (BLANK.test(lines[index])) continue;
    const statement = firstStatement(lines.slice(index), index + 1);
    yield statement;
    index += statement.text.split('\n').length - 1;
  }
}

function firstStatement(lines: string[], line: number): Statement {
  const [text] = lines[0].split(/\s#/);
  const [head, name] = NAME.exec(lines[0]) ?? [];
  if (!head || !name)
    return { line, text, fault: 'must be NAME=value, or a comment after #' };

  const rest = lines.join('\n').slice(head.length);
  const quoted = QUOTED.map((form) => form.exec(rest)).find(Boolean);
  if (quoted) {
    const [typed, quote, content] = quoted;
    return { line, text: head + typed, name, value: unescape(content, quote) };
  }
  const value = text.slice(head.length).trim();
  return STRAY_QUOTE.test(value)
    ? { line, text, fault: 'must end its value with the quote that opens it' }
    : { line, text, name, value };
}

/**
 * Resolves the escapes of a quoted value. Any other backslash stays, so that Windows paths such as
 * "C:\temp" and "\\server\share" are read as typed.
 */
function unescape(content: string, quote: string): string {
  return quote === '"'
    ? content.replace(/^\\\\\w|\\./g, (typed) => ESCAPES[typed] ?? typed)
    : content.replaceAll(`\\${quote}`, quote);
}
