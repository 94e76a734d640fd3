import { sql } from 'kysely';
import type { Migration } from '../../database/index.js';
import type { CallKind } from './http-calls.dto.js';

declare module '../../database/index.js' {
  interface Tables {
    http_calls: CallKind & { hour: Date; count: number };
  }
}

export const createHttpCalls: Migration = {
  name: '20261218000050-create-http-calls',
  up: (db) =>
    sql`
      create table http_calls (
        hour timestamptz not null,
        client text not null,
        host text not null,
        method text not null,
        route text not null,
        "statusClass" text not null,
        count bigint not null,
        primary key (hour, client, host, method, route, "statusClass")
      )`.execute(db),
};
