import { sql, type Generated } from 'kysely';
import type { Migration } from 'nest-tasks-starter/database';

declare module 'nest-tasks-starter/database' {
  interface Tables {
    audit_entries: {
      id: Generated<string>;
      at: Date;
      action: string;
      target: string;
      subject: string | null;
      correlationId: string | null;
    };
  }
}

export const createAuditEntries: Migration = {
  name: '20261218000200-create-audit-entries',
  up: (db) =>
    sql`
      create table audit_entries (
        id bigint generated always as identity primary key,
        at timestamptz not null,
        action text not null,
        target text not null,
        subject text,
        "correlationId" text
      )`.execute(db),
};
