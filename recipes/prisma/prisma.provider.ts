import type { Provider } from '@nestjs/common';
import { PrismaPg } from '@prisma/adapter-pg';
import { Database } from 'nest-tasks-starter/database';
import { PrismaClient } from './generated/client.js';

export const prismaProvider: Provider = {
  provide: PrismaClient,
  inject: [Database],
  useFactory: (database: Database) =>
    new PrismaClient({
      adapter: new PrismaPg(database.pool, { schema: 'app' }),
    }).$extends({
      query: {
        async $allOperations({ args, query }) {
          await database.ownTick();
          return query(args);
        },
      },
    }),
};
