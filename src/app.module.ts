import { Module } from '@nestjs/common';
import { ConfigModule, Settings } from 'nest-tasks-starter/config';
import { CoreModule } from 'nest-tasks-starter/core';
import { AuditModule, TodosModule, TodosSettings } from './examples/index.js';

@Module({
  imports: [
    ConfigModule.forRoot([Settings, TodosSettings]),
    CoreModule,
    AuditModule,
    TodosModule,
  ],
})
export class AppModule {}
