export { severalHostsFault } from './connection-faults.js';
export {
  DatabaseUnavailableError,
  TransactionError,
} from './database.errors.js';
export * from './database.module.js';
export * from './database.service.js';
export { freePort } from './embedded/cluster.js';
export * from './embedded/embedded-postgres.js';
export { explainMigration, type Migration } from './migrations.js';
export { ForeignTransaction } from './orm/foreign-transaction.js';
export { isOutage } from './outage.js';
export * from './pool.js';
export * from './transaction.js';
export * from './unit-of-work.service.js';
