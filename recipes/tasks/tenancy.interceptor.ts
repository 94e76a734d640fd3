import { sql } from 'kysely';
import {
  TaskInterceptor,
  type InterceptedTask,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';

@TaskInterceptor()
export class Tenancy {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  intercept(
    { caller }: InterceptedTask,
    next: () => Promise<unknown>,
  ): Promise<unknown> {
    return this.unitOfWork.transaction(async (db) => {
      const tenant = caller.tenant ?? '';
      await sql`select set_config('app.tenant', ${tenant}, true)`.execute(db);
      return next();
    });
  }
}
