import {
  TaskInterceptor,
  type InterceptedTask,
} from 'nest-tasks-starter/background-task';
import { CLS_ID, ClsService } from 'nestjs-cls';

@TaskInterceptor({ order: -1 })
export class TaskCls {
  constructor(private readonly cls: ClsService) {}

  intercept(
    { caller }: InterceptedTask,
    next: () => Promise<unknown>,
  ): Promise<unknown> {
    return this.cls.run({ ifNested: 'override' }, () => {
      this.cls.set(CLS_ID, caller.correlationId);
      this.cls.set('tenant', caller.tenant);
      return next();
    });
  }
}
