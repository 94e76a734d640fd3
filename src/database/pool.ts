import { Logger } from '@nestjs/common';
import pg from 'pg';
import { messageOf } from '../common/index.js';
import { CancellingClient } from './cancelling-client.js';

const logger = new Logger('Database');

/** A pool that survives the loss of its connections, whether idle or in use. */
export function createPool(config: pg.PoolConfig): pg.Pool {
  const pool = new pg.Pool({
    // A start-up that fails halfway closes nothing, and must not keep a test run from ending.
    allowExitOnIdle: true,
    Client: CancellingClient,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
    ...config,
  });
  pool.on('error', (error) =>
    logger.debug(`An idle connection was lost: ${messageOf(error)}`),
  );
  // A connection in use reports its loss to its query, and also as an event that would end the process.
  pool.on('connect', (client) => client.on('error', () => {}));
  return pool;
}

const OUTAGE_CODE =
  /^(ECONN(REFUSED|RESET)|EPIPE|ENOENT|ENOTFOUND|EAI_AGAIN|ETIMEDOUT|E(HOST|NET)UNREACH|08...|57P0[123]|53300)$/;
const OUTAGE_MESSAGE =
  /^(Connection terminated|timeout exceeded when|Query read timeout|Client has encountered)/;

/** Whether an error from pg means that the server is out of reach, not that the query is wrong. */
export function isOutage(error: unknown): boolean {
  const { code, routine } = Object(error);
  // A server that names the routine at fault is there, unless it is going down or is full.
  if (routine && !/^(57P0[123]|53300)$/.test(code)) return false;
  return OUTAGE_CODE.test(code) || OUTAGE_MESSAGE.test(messageOf(error));
}
