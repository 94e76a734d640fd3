import { readFileSync, writeFileSync } from 'node:fs';
import type { TaskInfo } from '../src/background-task/index.js';
import type { OrderDto } from './app/orders.controller.js';

/** On whose behalf some code said that it worked on a task. */
export interface Claim {
  label: string;
  subject?: string;
  correlationId?: string;
}

/** A line of the ledger's file. */
export interface Sighting extends Claim {
  event: 'request' | 'start' | 'end' | 'throw';
  scope: string;
  /** The name of what was thrown. */
  error?: string;
}

/** One request for tasks, and what became of it. Its `name` is sent as the correlation id. */
export interface Order extends OrderDto {
  subject: string;
  /** The fault during which it was placed. */
  during: string;
  /** Of the last reply. A lost connection or a timeout has none. */
  status?: number;
  /** The task ids of each acknowledgement. Only a keyed order has several. */
  receipts: string[][];
}

export type Outcome =
  Pick<TaskInfo, 'state' | 'result' | 'error'> | { state: 'missing' };

/** What was asked for and what happened, kept outside the application and its servers. */
export class Ledger {
  readonly orders: Order[] = [];
  /** As the upstream received them. */
  readonly calls: Claim[] = [];
  /** What the API last said of each acknowledged task, by label. */
  readonly outcomes = new Map<string, Outcome>();

  constructor(readonly file: string) {
    writeFileSync(file, '');
  }

  /** Every task that was asked for. Those that were acknowledged have an `id`. */
  get tasks(): { label: string; id?: string; order: Order }[] {
    return this.orders.flatMap((order) =>
      order.work.map(({ label }, index) => ({
        label,
        id: order.receipts.at(0)?.[index],
        order,
      })),
    );
  }

  readSightings(): Sighting[] {
    const lines = readFileSync(this.file, 'utf8').split('\n').slice(0, -1);
    return lines.map((line) => JSON.parse(line));
  }
}
