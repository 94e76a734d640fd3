import { Module } from '@nestjs/common';
import { Settings } from 'nest-tasks-starter/config';
import { DatabaseModule } from 'nest-tasks-starter/database';
import { HttpClientModule } from 'nest-tasks-starter/http-client';
import { ChecksController } from './checks.controller.js';
import { createChecks } from './checks.migration.js';
import { ChecksService } from './checks.service.js';
import { ChecksSettings } from './checks.settings.js';
import { RunCheckTask } from './run-check.task.js';
import { StatusClient } from './status.client.js';

@Module({
  imports: [
    DatabaseModule.forFeature([createChecks]),
    HttpClientModule.registerAsync(StatusClient, {
      inject: [ChecksSettings, Settings],
      useFactory: ({ STATUS_API_URL }: ChecksSettings, { PORT }: Settings) => ({
        baseUrl: STATUS_API_URL ?? `http://127.0.0.1:${PORT}`,
      }),
    }),
  ],
  controllers: [ChecksController],
  providers: [ChecksService, RunCheckTask],
})
export class ChecksModule {}
