import { Module } from '@nestjs/common';
import { DatabaseModule } from '../database/index.js';
import { HttpClientModule } from '../http-client/index.js';
import { ActivityRepository } from './activity.repository.js';
import { ActivityCounts } from './activity-counts.service.js';
import { CallerController } from './caller.controller.js';
import { ConsolePages } from './console-pages.service.js';
import { createConsoleTables } from './console.migration.js';
import { Heartbeat } from './heartbeat.service.js';
import { OverviewController } from './overview.controller.js';
import { ProcessesRepository } from './processes.repository.js';

/** The console at `/admin`, and what each process records for its overview. */
@Module({
  imports: [HttpClientModule, DatabaseModule.forFeature([createConsoleTables])],
  controllers: [CallerController, OverviewController],
  providers: [
    ConsolePages,
    ActivityCounts,
    ActivityRepository,
    Heartbeat,
    ProcessesRepository,
  ],
})
export class ConsoleModule {}
