import { Injectable, type LoggerService } from '@nestjs/common';
import { pino, type Level, type Logger } from 'pino';
import pretty from 'pino-pretty';
import { isError, loggable, messageOf, strikeOut } from '../common/index.js';
import { Settings } from '../config/index.js';
import { ambient } from '../scope/index.js';

/** Nest's lines about each module and route, which would bury the few that matter at start. */
const CHATTY = new Set([
  'InstanceLoader',
  'NestFactory',
  'RouterExplorer',
  'RoutesResolver',
]);
const DETAILED: Level[] = ['debug', 'trace'];
/** A field with one of these names would pass for the line's own. */
const RESERVED = ['level', 'time', 'msg'];
/** Nest's convention is `logger.error(message, error.stack)`. */
const STACK = /\n\s+at /;

/**
 * Sends Nest's `Logger` to pino: JSON in production, readable lines otherwise. Each line has the
 * correlation id, and in a task the task's id. After the message, pass an error or an object of
 * fields: `logger.warn('Payment declined', { orderId })`.
 */
@Injectable()
export class AppLogger implements LoggerService {
  private readonly pino: Logger;

  constructor(settings: Settings) {
    this.pino = pino(
      {
        level: settings.LOG_LEVEL,
        serializers: { err: (err: unknown) => err }, // `loggable` has done it
        hooks: settings.isProduction ? {} : { streamWrite: readableLines() },
      },
      // Written at once, so that a crash loses no line and none pile up in memory.
      pino.destination({ sync: true }),
    );
  }

  fatal(...parts: unknown[]): void {
    this.write('fatal', parts);
  }

  error(...parts: unknown[]): void {
    this.write('error', parts);
  }

  warn(...parts: unknown[]): void {
    this.write('warn', parts);
  }

  log(...parts: unknown[]): void {
    this.write(CHATTY.has(parts.at(-1) as string) ? 'debug' : 'info', parts);
  }

  debug(...parts: unknown[]): void {
    this.write('debug', parts);
  }

  verbose(...parts: unknown[]): void {
    this.write('trace', parts);
  }

  private write(level: Level, parts: unknown[]): void {
    const { scope } = ambient();
    const isEnabled = this.pino.isLevelEnabled(level);
    // A failed attempt keeps its `info` lines even where `LOG_LEVEL` leaves them out of the log.
    const timeline =
      isEnabled || !DETAILED.includes(level) ? scope?.timeline : undefined;
    if (!isEnabled && !timeline) return;
    const line = toLine(parts);
    timeline?.addLog(level, line.context ?? null, toText(line));
    if (!isEnabled) return;
    const fields = {
      context: line.context,
      correlationId: scope?.caller.correlationId,
      ...scope?.logFields,
      ...line.fields,
    };
    this.pino[level](fields, line.message);
  }
}

/** One call of the logger, with its secrets struck out. */
interface Line {
  context?: string;
  message: string;
  fields: object;
}

function toLine(parts: unknown[]): Line {
  const last = parts.at(-1);
  // Nest appends the logger's name.
  const isNamed =
    parts.length > 1 && typeof last === 'string' && !STACK.test(last);
  const fields: Record<string, unknown> = {};
  const texts: string[] = [];
  for (const part of isNamed ? parts.slice(0, -1) : parts) {
    if (isError(part)) fields.err = part;
    // A list's pairs, such as headers, are recognised only while they are in the list.
    else if (Array.isArray(part)) Object.assign(fields, loggable(part));
    else if (typeof part === 'object') Object.assign(fields, part);
    else if (texts.length > 0 && typeof part === 'string' && STACK.test(part))
      fields.err = { stack: part };
    else if (part !== undefined) texts.push(String(part as string));
  }
  for (const name of RESERVED) {
    if (!(name in fields)) continue;
    fields[`_${name}`] = fields[name];
    delete fields[name];
  }
  return {
    context: isNamed ? strikeOut(last) : undefined,
    message: strikeOut(texts.join(' ') || messageOf(fields.err ?? '')),
    fields: loggable(fields) ?? {},
  };
}

function toText({ message, fields }: Line): string {
  if (Object.keys(fields).length === 0) return message;
  const json = JSON.stringify(fields, (_name, value: unknown) =>
    typeof value === 'bigint' ? String(value) : value,
  );
  return `${message} ${json}`.trimStart();
}

/** Turns JSON lines into text in which users' text can neither forge a line nor steer the terminal. */
function readableLines(): (json: string) => string {
  const prettify = pretty.prettyFactory({
    singleLine: true,
    ignore: 'pid,hostname,context',
    messageFormat: ({ context, msg }) =>
      [context && `[${context as string}]`, msg]
        .filter(Boolean)
        .join(' ')
        .replace(/\p{Cc}/gu, (control) => JSON.stringify(control).slice(1, -1)),
  });
  // `JSON.stringify` leaves these control characters as they are.
  return (json) => prettify(json.replace(/[\x7f-\x9f]/g, '\uFFFD'));
}
