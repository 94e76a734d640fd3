import { Injectable, type LoggerService } from '@nestjs/common';
import { types } from 'node:util';
import { pino, type Level, type Logger } from 'pino';
import pretty from 'pino-pretty';
import { Settings } from '../config/index.js';
import { ambient } from '../scope/index.js';

/** Nest's lines about each module and route, which would bury the few that matter at start. */
const CHATTY = new Set([
  'InstanceLoader',
  'NestFactory',
  'RouterExplorer',
  'RoutesResolver',
]);
const SECRET_FIELDS = [
  'authorization',
  'cookie',
  'password',
  'secret',
  'token',
  'apiKey',
];

/**
 * Sends Nest's `Logger` to pino: JSON in production, readable lines otherwise. Each line has the
 * correlation id, and in a task the task's id. After the message, pass an error or an object of
 * fields: `logger.warn('Payment declined', { orderId })`.
 */
@Injectable()
export class AppLogger implements LoggerService {
  private readonly pino: Logger;

  constructor(private readonly settings: Settings) {
    this.pino = pino(
      {
        level: settings.LOG_LEVEL,
        redact: SECRET_FIELDS.flatMap((name) => [name, `*.${name}`]),
        serializers: { err: serializeError },
      },
      settings.isProduction
        ? pino.destination({ sync: true })
        : pretty({
            sync: true,
            singleLine: true,
            ignore: 'pid,hostname,context',
            messageFormat: '{if context}[{context}] {end}{msg}',
          }),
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
    if (!this.pino.isLevelEnabled(level)) return;
    const { scope } = ambient();
    const fields: Record<string, unknown> = {
      // Nest appends the logger's name.
      context:
        parts.length > 1 && typeof parts.at(-1) === 'string'
          ? parts.pop()
          : undefined,
      correlationId: scope?.caller.correlationId,
      ...scope?.logFields,
    };
    const texts: string[] = [];
    for (const part of parts) {
      if (types.isNativeError(part)) fields.err = part;
      else if (typeof part === 'object') Object.assign(fields, part);
      else if (part !== undefined) texts.push(String(part as string));
    }
    const message = texts.join(' ');
    this.pino[level](
      fields,
      this.settings.isProduction ? message : escapeControls(message),
    );
  }
}

/** Libraries hang requests, rows and credentials on their errors, so only these fields are logged. */
function serializeError(thrown: unknown): object {
  const { type, message, stack, code } = pino.stdSerializers.err(
    Object(thrown),
  );
  return { type, message, stack, code };
}

/** Users' text must not forge a line or steer the terminal. JSON escapes it by itself. */
function escapeControls(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) =>
    JSON.stringify(control).slice(1, -1),
  );
}
