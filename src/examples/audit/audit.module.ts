import { Module } from '@nestjs/common';
import { DatabaseModule } from 'nest-tasks-starter/database';
import { AuditTrail } from './audit-trail.service.js';
import { AuditController } from './audit.controller.js';
import { createAuditEntries } from './audit.migration.js';
import { AuditRepository } from './audit.repository.js';

@Module({
  imports: [DatabaseModule.forFeature([createAuditEntries])],
  controllers: [AuditController],
  providers: [AuditRepository, AuditTrail],
  exports: [AuditTrail],
})
export class AuditModule {}
