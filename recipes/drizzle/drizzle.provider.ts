import type { Provider } from '@nestjs/common';
import { drizzle, NodePgDatabase } from 'drizzle-orm/node-postgres';
import { migrate } from 'drizzle-orm/node-postgres/migrator';
import { Database } from 'nest-tasks-starter/database';

export const drizzleProvider: Provider = {
  provide: NodePgDatabase,
  inject: [Database],
  async useFactory(database: Database): Promise<NodePgDatabase> {
    const db = drizzle(database.pool);
    await database.exclusively('drizzle', () =>
      migrate(db, { migrationsFolder: 'recipes/drizzle/migrations' }),
    );
    return db;
  },
};
