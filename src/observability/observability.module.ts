import { Module } from '@nestjs/common';
import { AppLogger } from './app-logger.service.js';

@Module({ providers: [AppLogger] })
export class ObservabilityModule {}
