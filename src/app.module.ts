import { Module } from '@nestjs/common';
import { ConfigModule, Settings } from './config/index.js';
import { CoreModule } from './core.module.js';

@Module({
  imports: [ConfigModule.forRoot([Settings]), CoreModule],
})
export class AppModule {}
