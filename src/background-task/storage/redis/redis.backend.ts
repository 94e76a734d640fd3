import type { ConnectionOptions } from 'bullmq';
import { Redis } from 'ioredis';
import {
  addressOf,
  messageOf,
  StartupError,
  withDeadline,
} from '../../../common/index.js';
import { QueueBackend } from '../queue-backend.js';
import { RedisJobs } from './redis-jobs.js';

const CONNECT_TIMEOUT_MS = 5000;

const retryStrategy = (failures: number): number =>
  Math.min(failures * 100, 1000);

/** BullMQ on Redis. It cannot take part in a transaction, so those go through the outbox. */
export class RedisBackend extends QueueBackend {
  readonly connection: Redis;
  readonly patientConnection: ConnectionOptions;
  readonly prefix = 'bull';
  readonly realm = 'redis';
  readonly transactional = false;
  readonly jobs: RedisJobs;
  private lastError: unknown;

  constructor(private readonly url: string) {
    super();
    // `socketTimeout` replaces a connection that has gone silent. Workers block for 10 s at most.
    this.patientConnection = { url, retryStrategy, socketTimeout: 15_000 };
    this.connection = new Redis(url, {
      retryStrategy,
      socketTimeout: 5000,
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
      await withDeadline(this.connection.connect(), CONNECT_TIMEOUT_MS, () => {
        throw new Error('no answer');
      });
      await this.connection.ping();
    } catch (error) {
      this.close();
      const cause = messageOf(this.lastError ?? error);
      throw new StartupError(
        `Cannot connect to Redis at ${addressOf(this.url)} (REDIS_URL): ${cause}`,
      );
    }
  }

  async check(): Promise<string | undefined> {
    const policy = /maxmemory_policy:(\S+)/.exec(
      await this.connection.info('memory'),
    )?.[1];
    if (!policy || policy === 'noeviction') return undefined;
    return `Redis evicts keys by "${policy}", so it may drop accepted tasks. Set maxmemory-policy to noeviction.`;
  }

  close(): void {
    this.connection.disconnect();
  }
}
