import { Module } from '@nestjs/common';
import { ConfigModule, Settings } from 'nest-tasks-starter/config';
import { CoreModule } from 'nest-tasks-starter/core';
import { ChecksModule } from './checks/checks.module.js';
import { ChecksSettings } from './checks/checks.settings.js';

@Module({
  imports: [
    ConfigModule.forRoot([Settings, ChecksSettings]),
    CoreModule.forRoot({ name: 'my-app' }),
    ChecksModule,
  ],
})
export class AppModule {}
