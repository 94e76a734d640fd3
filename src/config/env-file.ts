import { readFileSync } from 'node:fs';
import { codeOf, messageOf, StartupError } from '../common/index.js';
import { statementsOf } from './env-syntax.js';

/**
 * These characters show that a line was decoded wrongly: it is in a legacy code page, or is UTF-16
 * that was appended to a UTF-8 file.
 */
const UNDECODED = ['\uFFFD', '\0'];

/**
 * Reads a `.env` file in the encodings that editors and PowerShell save. A missing file counts as
 * empty. A faulty line may hold a secret, so an error gives only the line's number.
 */
export function readEnvFile(path: string): Record<string, string> {
  const variables: Record<string, string> = {};
  const faults: string[] = [];
  for (const statement of statementsOf(readText(path))) {
    const { line, text } = statement;
    if (UNDECODED.some((mark) => text.includes(mark)))
      faults.push(`  - line ${line} is in another encoding: save it as UTF-8`);
    else if ('fault' in statement)
      faults.push(`  - line ${line} ${statement.fault}`);
    else variables[statement.name] = statement.value;
  }
  if (faults.length > 0)
    throw new StartupError([`${path} is not valid:`, ...faults].join('\n'));
  return variables;
}

function readText(path: string): string {
  try {
    const bytes = readFileSync(path);
    return new TextDecoder(encodingOf(bytes)).decode(bytes);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return '';
    throw new StartupError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

/** UTF-16 shows in its byte-order mark, or in the zero half of the first ASCII character. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
