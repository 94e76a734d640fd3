import { Module } from '@nestjs/common';
import { ConfigModule, Settings } from './config/index.js';
import { CoreModule } from './core.module.js';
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
