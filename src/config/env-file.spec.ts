import fc from 'fast-check';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readEnvFile } from './env-file.js';

describe('readEnvFile', () => {
  const folder = mkdtempSync(join(tmpdir(), 'env-'));
  const path = join(folder, '.env');
  afterAll(() => rmSync(folder, { recursive: true }));
  const read = (content: string | Buffer) => {
    writeFileSync(path, content);
    return readEnvFile(path);
  };
  const clean = 'PORT=4000\nDATA_DIR=mes données\n';

  it.each([
    ['clean text', clean],
    ['a byte-order mark', `\uFEFF${clean}`],
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['CR', clean.replaceAll('\n', '\r')],
    ['UTF-16', Buffer.from(`\uFEFF${clean}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\uFEFF${clean}`, 'utf16le').swap16()],
    ['UTF-16 without a mark', Buffer.from(clean, 'utf16le')],
    [
      'quotes, export and comments',
      `# mine\nexport PORT = '4000' # free\nDATA_DIR="mes données"`,
    ],
    ['colons and a repeat', `PORT=1\n  PORT: 4000\nDATA_DIR: 'mes données'`],
  ])('reads %s', (_what, content) => {
    expect(read(content)).toEqual({ PORT: '4000', DATA_DIR: 'mes données' });
  });

  it.each([
    ['ab#cd', 'ab#cd'],
    ['#abcd', '#abcd'],
    ['ab#cd # why', 'ab#cd'],
    ["ab\t# it's why", 'ab'],
    [' # unset', ''],
    ['', ''],
    ['a=b==', 'a=b=='],
    ['pa$word${HOME}', 'pa$word${HOME}'],
    ["it's", "it's"],
    ['`ab', '`ab'],
    ['"ab # cd" # "why"', 'ab # cd'],
    ['" ab "#why', ' ab '],
    ['`a "b"`', 'a "b"'],
    ['"one\r\n# two\r\nB=3"', 'one\n# two\nB=3'],
    ["'one\n\ntwo' # why", 'one\n\ntwo'],
    [String.raw`"a\nb \"c\" \\n \$"`, 'a\nb "c" \\n $'],
    [String.raw`'Let\'s go\n'`, "Let's go\\n"],
    [String.raw`C:\new\table`, String.raw`C:\new\table`],
    [String.raw`"C:\temp\"`, 'C:\\temp\\'],
    [String.raw`"\\nas\share"`, String.raw`\\nas\share`],
    ['"{"a":"#fff"}"', '{"a":"#fff"}'],
    ['"Ann" <ann@example.com>', '"Ann" <ann@example.com>'],
  ])('reads A=%j as %j', (typed, A) => {
    expect(read(`A=${typed}\nZ="z"`)).toEqual({ A, Z: 'z' });
  });

  it('gives back any value that was put in double quotes', () => {
    const unit = fc.constantFrom(...'"\'`\\#$= \nné'.split(''));
    const values = fc.array(fc.string({ unit }).map((text) => `.${text}`));
    fc.assert(
      fc.property(values, (values) => {
        const lines = values.map(
          (value, index) => `V${index}="${value.replace(/["\\]/g, '\\$&')}"`,
        );
        expect(Object.values(read(lines.join('\n')))).toEqual(values);
      }),
      { seed: 1 },
    );
  });

  it('takes a missing file for an empty one', () => {
    expect(readEnvFile(join(folder, 'missing'))).toEqual({});
  });

  it('names every line that it cannot read, without its text', () => {
    const lines = [
      'A="one\ntwo"',
      'hunter22',
      'API_KEYS hunter22',
      'postgres://app:hunter22@db/app?sslmode=disable',
      '=hunter22',
      'B="hunter"22',
      "C='hunter22",
      "D='fine'",
    ];
    const assign = 'must be NAME=value, or a comment after #';
    const close = 'must end its value with the quote that opens it';
    expect(() => read(lines.join('\r\n'))).toThrow(
      new Error(
        [
          `${path} is not valid:`,
          ...[3, 4, 5, 6].map((line) => `  - line ${line} ${assign}`),
          ...[7, 8].map((line) => `  - line ${line} ${close}`),
        ].join('\n'),
      ),
    );
  });

  it('reads past a legacy code page in comments', () => {
    const text = '# café\nA=1 # données\nB="2"#é\nC=3';
    expect(read(Buffer.from(text, 'latin1'))).toEqual({
      A: '1',
      B: '2',
      C: '3',
    });
  });

  it.each([
    ['a legacy code page', Buffer.from(clean, 'latin1')],
    ['one after a #', Buffer.from('A=1\nB=a#é', 'latin1')],
    ['one in quotes', Buffer.from('A=1\nB="a\n# é"', 'latin1')],
    [
      'UTF-16 appended to UTF-8',
      Buffer.concat([Buffer.from('A=1\n'), Buffer.from('B=2', 'utf16le')]),
    ],
  ])('does not guess at %s', (_what, content) => {
    expect(() => read(content)).toThrow('line 2 is in another encoding');
  });
});
