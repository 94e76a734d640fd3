import { sql } from 'kysely';
import {
  TaskInterceptor,
  type InterceptedTask,
} from 'nest-tasks-starter/background-task';
import { UnitOfWork } from 'nest-tasks-starter/database';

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
