import type {
  ConnectionOptions,
  IQueueBackend,
  RedisQueueBackend,
} from 'bullmq';
import { Redis } from 'ioredis';
import {
  addressOf,
  causeOf,
  messageOf,
  StartupError,
  withDeadline,
} from '../../../common/index.js';
import { detached } from '../../../scope/index.js';
import type { ClaimOptions, Claims } from '../claims.js';
import { unavailable } from '../outage.js';
import { QueueBackend } from '../queue-backend.js';
import { RedisClaims } from './redis-claims.js';
import { RedisJobs } from './redis-jobs.js';

const CONNECT_TIMEOUT_MS = 5000;

const retryStrategy = (failures: number): number =>
  Math.min(failures * 100, 1000);

/** After a failover the old primary keeps its connections open. Only a new connection reaches the new primary. */
const isDemoted = ({ message }: Error): boolean =>
  /(^|-)(READONLY|UNBLOCKED) /.test(message);
/** ioredis's answer for "reconnect, and send the command again". */
const RESEND = 2;

/** BullMQ on Redis. It cannot take part in a transaction, so an enqueue in one goes through the outbox. */
export class RedisBackend extends QueueBackend {
  readonly connection: Redis;
  readonly patientConnection: ConnectionOptions;
  readonly prefix: string;
  readonly realm: string;
  readonly notifies = true;
  readonly transactional = false;
  readonly idleWaitMs = 5000;
  readonly jobs: RedisJobs;
  private lastError: unknown;

  constructor(
    private readonly url: string,
    prefix: string,
  ) {
    super();
    this.prefix = prefix ? `${prefix}:bull` : 'bull';
    this.realm = `redis:${prefix}`;
    // `socketTimeout` replaces a connection that has gone silent. A worker's blocking command is always shorter.
    this.patientConnection = {
      url,
      retryStrategy,
      socketTimeout: 15_000,
      reconnectOnError: (error: Error) => isDemoted(error) && RESEND,
    };
    this.connection = new Redis(url, {
      retryStrategy,
      socketTimeout: 5000,
      reconnectOnError: isDemoted,
      lazyConnect: true,
      // A caller who was told 503 must not have the task added once Redis is back.
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
    });
    this.connection.on('error', (error) => (this.lastError = error));
    this.jobs = new RedisJobs(this.connection, this.prefix);
  }

  async open(): Promise<void> {
    try {
      // Detached, since the socket's events run in the context that opens it.
      const connecting = detached(() => this.connection.connect());
      await withDeadline(connecting, CONNECT_TIMEOUT_MS, () => {
        throw new Error('no answer');
      });
      this.lastError = undefined;
      await this.check();
      // When the server refuses the database number in the URL, ioredis goes on in database 0 without an error.
      const { db } = this.connection.options;
      if (db) await this.connection.select(db);
    } catch (error) {
      this.close();
      const cause = messageOf(this.lastError ?? causeOf(error));
      throw new StartupError(
        `Cannot connect to Redis at ${addressOf(this.url)} (REDIS_URL): ${cause}`,
      );
    }
  }

  claimsOf(queue: string, options: ClaimOptions, own: IQueueBackend): Claims {
    return new RedisClaims(
      own as RedisQueueBackend,
      `${this.prefix}:${queue}:`,
      options,
    );
  }

  proofOfLock(): undefined {}

  onReconnect(listener: () => void): void {
    this.connection.on('ready', listener);
  }

  async check(): Promise<string | undefined> {
    const info = await this.connection.info();
    if (/^cluster_enabled:1/m.test(info))
      throw new Error(
        'it is in cluster mode, which the queue does not support. Use a single primary',
      );
    if (/^redis_mode:sentinel/m.test(info))
      throw new Error(
        'it is a Sentinel, which the queue does not support. Give an address that always leads to the primary',
      );
    if (/^role:(slave|replica)/m.test(info)) {
      this.connection.disconnect(true);
      throw unavailable(new Error('it is a read-only replica'));
    }
    const policy = /maxmemory_policy:(\S+)/.exec(info)?.[1];
    if (!policy || policy === 'noeviction') return undefined;
    return `Redis evicts keys by "${policy}", so it may drop accepted tasks. Set maxmemory-policy to noeviction.`;
  }

  close(): void {
    this.connection.disconnect();
  }
}
