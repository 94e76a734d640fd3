import { Module } from '@nestjs/common';
import { sql } from 'kysely';
import { ConfigModule, Settings } from '../../src/config/index.js';
import { CoreModule } from '../../src/core.module.js';
import { DatabaseModule, type Migration } from '../../src/database/index.js';
import { HttpClientModule } from '../../src/http-client/index.js';
import { serve } from '../../src/serve.js';
import { SESSION_CALLERS, sessionOf } from '../callers.js';
import { RATE_LIMIT } from '../orders.js';
import { AlertTask } from './alert.task.js';
import { CheckoutTask, RefundTask } from './checkout.task.js';
import { Effects } from './effects.service.js';
import {
  EditTask,
  ExpiringTask,
  LimitedTask,
  SerialTask,
  UniqueTask,
} from './keyed.tasks.js';
import { MeteredClient, MeteredTask } from './metered.task.js';
import { OrdersController } from './orders.controller.js';
import { OutcomesController } from './outcomes.controller.js';
import { SchedulesController } from './schedules.controller.js';
import { Sessions } from './sessions.js';
import { FollowUpTask, StubbornTask } from './stubborn.task.js';
import { DeletableTask, TaggedTask } from './tagged.tasks.js';
import { TickTask } from './tick.task.js';
import { Witness } from './witness.service.js';
import { UpstreamClient, WorkTask } from './work.task.js';

declare module '../../src/database/index.js' {
  interface Tables {
    /** Written in the transaction that enqueues the task. */
    ordered: { label: string };
    /** Written by each attempt that gets so far. `scope` tells the attempts apart. */
    done: { label: string; scope: string; action: string };
  }
}

const createTables: Migration = {
  name: '20261218000001-create-chaos-tables',
  up: async (db) => {
    await sql`
      create table ordered (label text primary key);
      create table done (label text, scope text, action text);
      create table sessions (token text primary key, subject text)`.execute(db);
    await sql`
      insert into sessions
      select * from unnest(${SESSION_CALLERS.map(sessionOf)}::text[], ${SESSION_CALLERS}::text[])`.execute(
      db,
    );
  },
};

const upstream = {
  baseUrl: String(process.env.UPSTREAM_URL),
  forwardCaller: true,
  connection: { proxy: false },
  resilience: { attemptTimeoutMs: 2000, breaker: { openMs: 1000 } },
} as const;

@Module({
  imports: [
    ConfigModule.forRoot([Settings]),
    CoreModule,
    DatabaseModule.forFeature([createTables]),
    HttpClientModule.register(UpstreamClient, upstream),
    HttpClientModule.register(MeteredClient, {
      ...upstream,
      resilience: {
        ...upstream.resilience,
        rateLimit: { ...RATE_LIMIT, shared: true },
      },
    }),
  ],
  controllers: [OrdersController, OutcomesController, SchedulesController],
  providers: [
    Sessions,
    Witness,
    Effects,
    WorkTask,
    SerialTask,
    LimitedTask,
    EditTask,
    UniqueTask,
    ExpiringTask,
    TaggedTask,
    DeletableTask,
    MeteredTask,
    StubbornTask,
    FollowUpTask,
    CheckoutTask,
    RefundTask,
    TickTask,
    AlertTask,
  ],
})
class ChaosApp {}

await serve(ChaosApp);
