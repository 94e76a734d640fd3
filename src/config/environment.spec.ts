import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { readEnvFile } from './environment.js';

describe('readEnvFile', () => {
  const folder = mkdtempSync(join(tmpdir(), 'env-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  const read = (content: string | Buffer) => {
    writeFileSync(join(folder, '.env'), content);
    return readEnvFile(join(folder, '.env'));
  };
  const clean = 'PORT=4000\nDATA_DIR=mes données\n';

  it.each([
    ['clean text', clean],
    ['a byte-order mark', `\uFEFF${clean}`],
    ['CRLF', clean.replaceAll('\n', '\r\n')],
    ['UTF-16', Buffer.from(`\uFEFF${clean}`, 'utf16le')],
    ['big-endian UTF-16', Buffer.from(`\uFEFF${clean}`, 'utf16le').swap16()],
    ['UTF-16 without a mark', Buffer.from(clean, 'utf16le')],
    [
      'quotes, export and comments',
      `# mine\nexport PORT = '4000' # free\nDATA_DIR="mes données"`,
    ],
  ])('reads %s', (_what, content) => {
    expect(read(content)).toEqual({ PORT: '4000', DATA_DIR: 'mes données' });
  });

  it('takes a missing file for an empty one', () => {
    expect(readEnvFile(join(folder, 'missing'))).toEqual({});
  });

  it('does not guess at a legacy code page', () => {
    expect(() => read(Buffer.from(clean, 'latin1'))).toThrow(
      'must be a UTF-8 or UTF-16 file',
    );
  });
});
