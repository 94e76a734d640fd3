import { Transform } from 'class-transformer';
import { IsString } from 'class-validator';
import { isIP } from 'node:net';
import { isLoopback, parseApiKeys, type JwtOptions } from '../auth/index.js';
import {
  DEFAULT_OPERATOR_ROLE,
  roleFaults,
  type OperatorRoles,
} from '../common/index.js';
import { databaseUrlFaults } from './database-url.js';
import { nodeEnvOf } from './environment.js';
import {
  HasNoFaults,
  IsList,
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
  // Any name but "production" means development. So a near miss, such as "production" with its quotes
  // or a comment, is refused: it would silently turn off production's checks.
  @Transform(({ value }) => nodeEnvOf(String(value)))
  @Satisfies(
    'a name alone, without quotes, punctuation or a comment',
    (name) =>
      name === 'production' ||
      !/^\W*production\W*([#;].*)?$/i.test(name.normalize('NFKC')),
  )
  NODE_ENV: string = 'development';

  @IsWholeNumber(0, 65_535)
  PORT: number = 3000;

  @Satisfies(
    'an IP address or a host name',
    (host) => isIP(host) > 0 || /^[\w.-]+$/.test(host),
  )
  @HasNoFaults<Settings>(({ HOST, isLocal }) =>
    HOST && isLocal && !isLoopback(HOST)
      ? [
          'must be a loopback address until API_KEYS or JWT_JWKS_URL is set, or there is an @AuthStrategy()',
        ]
      : [],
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
  @HasNoFaults<Settings>(({ DATABASE_URL }) =>
    DATABASE_URL ? databaseUrlFaults(DATABASE_URL) : [],
  )
  DATABASE_URL?: string;

  @IsWholeNumber(2, 1000)
  DATABASE_POOL_SIZE: number = 10;

  @IsWholeNumber(1)
  DATABASE_QUERY_TIMEOUT_MS: number = 60_000;

  @IsUrlOf('redis', 'rediss')
  REDIS_URL?: string;

  @IsList()
  @HasNoFaults<Settings>(
    ({ API_KEYS, isProduction, hasCredentials, operatorRoles }) =>
      isProduction && !hasCredentials
        ? [
            'or JWT_JWKS_URL must be set in production, unless there is an @AuthStrategy()',
          ]
        : parseApiKeys(API_KEYS, operatorRoles).faults,
  )
  API_KEYS: string[] = [];

  @HasNoFaults<Settings>(({ OPERATOR_ROLE }) => roleFaults(OPERATOR_ROLE))
  OPERATOR_ROLE: string = DEFAULT_OPERATOR_ROLE;

  @HasNoFaults<Settings>(({ VIEWER_ROLE, OPERATOR_ROLE }) =>
    roleFaults(VIEWER_ROLE, OPERATOR_ROLE),
  )
  VIEWER_ROLE?: string;

  @IsRequiredWhen<Settings>('with JWT_ISSUER or JWT_AUDIENCE', (settings) =>
    Boolean(settings.JWT_ISSUER ?? settings.JWT_AUDIENCE),
  )
  @IsUrlOf('https', 'http')
  JWT_JWKS_URL?: string;

  @IsRequiredWhen<Settings>('with JWT_JWKS_URL', (settings) =>
    Boolean(settings.JWT_JWKS_URL),
  )
  JWT_ISSUER?: string;

  @IsRequiredWhen<Settings>('with JWT_JWKS_URL', (settings) =>
    Boolean(settings.JWT_JWKS_URL),
  )
  JWT_AUDIENCE?: string;

  @IsString()
  JWT_ROLES_CLAIM: string = 'roles';

  @IsString()
  JWT_TENANT_CLAIM: string = 'tenant';

  @Transform(({ value }) => String(value).toLowerCase())
  @IsList()
  @Satisfies<string[]>(
    '* or origins such as https://app.example.com, without a path',
    (origins) =>
      origins.every(
        (origin) => origin === '*' || URL.parse(origin)?.origin === origin,
      ),
  )
  CORS_ORIGINS: string[] = [];

  @IsWholeNumber(0, 10)
  TRUST_PROXY_HOPS: number = 0;

  @IsWholeNumber(0)
  RATE_LIMIT_PER_MINUTE: number = 600_000;

  @IsWholeNumber(1)
  MAX_BODY_BYTES: number = 1_048_576;

  @IsWholeNumber(1, 500)
  MAX_BODY_DEPTH: number = 32;

  @IsWholeNumber(1)
  MAX_BODY_FIELDS: number = 1000;

  @IsString()
  TASK_PREFIX: string = '';

  @IsList()
  @IsString({ each: true })
  TASK_QUEUES: string[] = [];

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

  @IsUrlOf('http', 'https')
  OTEL_EXPORTER_OTLP_ENDPOINT?: string;

  /**
   * This is not a variable. `ConfigModule` sets it if one of the application's providers is an
   * `@AuthStrategy()`.
   */
  hasAuthStrategy: boolean = false;

  get isProduction(): boolean {
    return this.NODE_ENV === 'production';
  }

  get jwt(): JwtOptions | undefined {
    if (!this.JWT_JWKS_URL || !this.JWT_ISSUER || !this.JWT_AUDIENCE) return;
    return {
      jwksUrl: this.JWT_JWKS_URL,
      issuer: this.JWT_ISSUER,
      audience: this.JWT_AUDIENCE,
      rolesClaim: this.JWT_ROLES_CLAIM,
      tenantClaim: this.JWT_TENANT_CLAIM,
    };
  }

  get operatorRoles(): OperatorRoles {
    return { operatorRole: this.OPERATOR_ROLE, viewerRole: this.VIEWER_ROLE };
  }

  get hasCredentials(): boolean {
    return (
      this.hasAuthStrategy ||
      this.API_KEYS.length > 0 ||
      this.JWT_JWKS_URL !== undefined
    );
  }

  /**
   * Local mode: in development without credentials, only this machine is served, as an admin and
   * operator.
   */
  get isLocal(): boolean {
    return !this.isProduction && !this.hasCredentials;
  }

  /** The address to listen on. Unset means every interface, IPv4 and IPv6. */
  get listenHost(): string | undefined {
    return this.HOST ?? (this.isProduction ? undefined : '127.0.0.1');
  }
}
