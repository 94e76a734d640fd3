import { Module } from '@nestjs/common';
import { sql } from 'kysely';
import { ConfigModule, Settings } from '../../src/config/index.js';
import { CoreModule } from '../../src/core.module.js';
import { DatabaseModule, type Migration } from '../../src/database/index.js';
import { HttpClientModule } from '../../src/http-client/index.js';
import { serve } from '../../src/serve.js';
import { AlertTask } from './alert.task.js';
import { EditTask, LimitedTask, SerialTask } from './keyed.tasks.js';
import { OrdersController } from './orders.controller.js';
import { OutcomesController } from './outcomes.controller.js';
import { SchedulesController } from './schedules.controller.js';
import { TickTask } from './tick.task.js';
import { Witness } from './witness.service.js';
import { UpstreamClient, WorkTask } from './work.task.js';

declare module '../../src/database/index.js' {
  interface Tables {
    /** Written in the transaction that enqueues the task. */
    ordered: { label: string };
    /** Written by the task. */
    done: { label: string };
  }
}

const createTables: Migration = {
  name: '20261218000001-create-chaos-tables',
  up: (db) =>
    sql`
      create table ordered (label text primary key);
      create table done (label text primary key)`.execute(db),
};

@Module({
  imports: [
    ConfigModule.forRoot([Settings]),
    CoreModule,
    DatabaseModule.forFeature([createTables]),
    HttpClientModule.register(UpstreamClient, {
      baseUrl: String(process.env.UPSTREAM_URL),
      forwardCaller: true,
      connection: { proxy: false },
      resilience: { attemptTimeoutMs: 2000, breaker: { openMs: 1000 } },
    }),
  ],
  controllers: [OrdersController, OutcomesController, SchedulesController],
  providers: [
    Witness,
    WorkTask,
    SerialTask,
    LimitedTask,
    EditTask,
    TickTask,
    AlertTask,
  ],
})
class ChaosApp {}

await serve(ChaosApp);
