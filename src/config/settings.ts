import { IsString } from 'class-validator';
import { isIP } from 'node:net';
import {
  IsOneOf,
  IsRequiredWhen,
  IsUrlOf,
  IsWholeNumber,
  Satisfies,
} from './setting.decorators.js';

/**
 * The application's settings: one field for each variable, with its default. To add one, add a
 * field with at least one validation decorator. Inject the class to read them.
 */
export class Settings {
  @IsString()
  NODE_ENV: string = 'development';

  @IsWholeNumber(0, 65_535)
  PORT: number = 3000;

  @Satisfies(
    'an IP address or a host name',
    (host) => isIP(host) > 0 || /^[\w.-]+$/.test(host),
  )
  HOST?: string;

  @IsOneOf('all', 'api', 'worker')
  ROLE: 'all' | 'api' | 'worker' = 'all';

  @IsString()
  DATA_DIR: string = '.data';

  @IsRequiredWhen<Settings>(
    'in production',
    (settings) => settings.isProduction,
  )
  @IsUrlOf('postgres', 'postgresql')
  DATABASE_URL?: string;

  @IsWholeNumber(2, 1000)
  DATABASE_POOL_SIZE: number = 10;

  @IsUrlOf('redis', 'rediss')
  REDIS_URL?: string;

  @IsWholeNumber(1, 10_000)
  TASK_CONCURRENCY: number = 10;

  @IsWholeNumber(100)
  TASK_STALL_MS: number = 30_000;

  @IsWholeNumber(1)
  TASK_MAX_BACKLOG: number = 1_000_000;

  @IsWholeNumber(1)
  MAX_STREAMS_PER_CALLER: number = 1000;

  @IsWholeNumber(0, 86_400_000)
  SHUTDOWN_GRACE_MS: number = 25_000;

  @IsOneOf('silent', 'fatal', 'error', 'warn', 'info', 'debug', 'trace')
  LOG_LEVEL: string = 'info';

  get isProduction(): boolean {
    return this.NODE_ENV === 'production';
  }

  /** The address to listen on. Unset means every interface, IPv4 and IPv6. */
  get listenHost(): string | undefined {
    return this.HOST ?? (this.isProduction ? undefined : '127.0.0.1');
  }
}
