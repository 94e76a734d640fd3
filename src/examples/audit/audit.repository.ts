import { Injectable } from '@nestjs/common';
import { toPage, type Page, type PageQuery } from 'nest-tasks-starter/common';
import { UnitOfWork } from 'nest-tasks-starter/database';
import type { AuditEntry } from './audit-entry.dto.js';

@Injectable()
export class AuditRepository {
  constructor(private readonly unitOfWork: UnitOfWork) {}

  async add(entry: AuditEntry): Promise<void> {
    await this.unitOfWork.db
      .insertInto('audit_entries')
      .values(entry)
      .execute();
  }

  /** Newest first. */
  async list(query: PageQuery): Promise<Page<AuditEntry>> {
    const entries = this.unitOfWork.db.selectFrom('audit_entries');
    const rows = await entries
      .select(['at', 'action', 'target', 'subject', 'correlationId'])
      .orderBy('id', 'desc')
      .offset(query.skip)
      .limit(query.take)
      .execute();
    const { total } = await entries
      .select(({ fn }) => fn.countAll().as('total'))
      .executeTakeFirstOrThrow();
    return toPage(rows, Number(total), query);
  }

  async removeBefore(time: Date): Promise<void> {
    await this.unitOfWork.db
      .deleteFrom('audit_entries')
      .where('at', '<', time)
      .execute();
  }
}
