import { Logger } from '@nestjs/common';
import { sql, type Kysely } from 'kysely';
import { codeOf, messageOf, StartupError } from '../common/index.js';
import type { Database } from './database.service.js';

const NO_PRIVILEGE = '42501';

/** One change to the schema. Once it is released, never edit it: add another. */
export interface Migration {
  /** Must be unique. Migrations run in the order of their names, so start it with a timestamp. */
  readonly name: string;
  up(db: Kysely<unknown>): Promise<unknown>;
}

/** What `DatabaseModule.forFeature` provides, for `DatabaseModule.forRoot` to find. */
export class MigrationSet {
  constructor(readonly migrations: readonly Migration[]) {}
}

/**
 * Runs the pending migrations in one transaction, while other replicas wait. Unlike Kysely's migrator,
 * it accepts a database that has migrations which this code does not know. That lets an older replica
 * start during a rolling deploy, and lets an application remove a module.
 */
export async function migrate(
  database: Database,
  migrations: Migration[],
): Promise<void> {
  const ordered = [...new Set(migrations)].sort((a, b) =>
    a.name < b.name ? -1 : 1,
  );
  const twin = ordered.find(
    ({ name }, index) => name === ordered[index + 1]?.name,
  );
  if (twin)
    throw new StartupError(
      `Two migrations are named "${twin.name}". Rename the newer one.`,
    );

  const db = database.db as Kysely<unknown>;
  // A schema that is current needs no lock, and no right to alter it.
  if ((await pendingOf(ordered, db)).length === 0) return;
  await database.exclusively('migrations', async () => {
    await sql`
      create table if not exists applied_migrations (
        name text primary key,
        applied_at timestamptz not null default now()
      )`
      .execute(db)
      .catch((cause: unknown) => {
        throw new StartupError(
          `The migrations cannot run: ${explainMigration(cause)}`,
        );
      });
    for (const migration of await pendingOf(ordered, db)) {
      await migration.up(db).catch((cause: unknown) => {
        throw new StartupError(
          `The migration "${migration.name}" failed: ${explainMigration(cause)}`,
        );
      });
      await sql`insert into applied_migrations (name) values (${migration.name})`.execute(
        db,
      );
      new Logger('Database').log(`Applied the migration ${migration.name}`);
    }
  });
}

/** Why a change to the schema failed, with the fix where the role may not make it. */
export function explainMigration(error: unknown): string {
  const fix =
    '. Run "npm run migrate" under a role that may alter the schema, and grant this one the use of its tables';
  return messageOf(error) + (codeOf(error) === NO_PRIVILEGE ? fix : '');
}

async function pendingOf(
  migrations: Migration[],
  db: Kysely<unknown>,
): Promise<Migration[]> {
  const table =
    await sql`select where to_regclass('applied_migrations') is not null`.execute(
      db,
    );
  if (table.rows.length === 0) return migrations;
  const { rows } = await sql<{
    name: string;
  }>`select name from applied_migrations`.execute(db);
  const applied = new Set(rows.map(({ name }) => name));
  return migrations.filter(({ name }) => !applied.has(name));
}
