import { Injectable } from '@nestjs/common';
import { ApplicationLifetime } from '../../scope/index.js';
import { Tally } from '../tally.js';
import type { CallKind } from './http-calls.dto.js';
import {
  HttpCallsRepository,
  type HourlyCount,
} from './http-calls.repository.js';

const HOUR_MS = 3_600_000;
const RETENTION_MS = 90 * 24 * HOUR_MS;

/** Counts calls by kind and hour. */
@Injectable()
export class CallCounts extends Tally<HourlyCount> {
  constructor(repository: HttpCallsRepository, lifetime: ApplicationLifetime) {
    super('call counts', repository, RETENTION_MS, lifetime);
  }

  add(kind: CallKind): void {
    const hour = Math.floor(Date.now() / HOUR_MS);
    const { client, host, method, route, statusClass } = kind;
    this.count(
      `${hour}\n${client}\n${host}\n${method}\n${route}\n${statusClass}`,
      () => ({ ...kind, hour: new Date(hour * HOUR_MS) }),
    );
  }
}
