import { TypeOrmModule } from '@nestjs/typeorm';
import { Database } from 'nest-tasks-starter/database';
import { options } from './data-source.js';

export const OrmModule = TypeOrmModule.forRootAsync({
  inject: [Database],
  useFactory: ({ pool }: Database) => ({
    ...options,
    migrationsRun: true,
    driver: {
      Pool: function () {
        return pool;
      },
    },
  }),
});
