import { Injectable, Scope } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { openSync, writeSync } from 'node:fs';
import { CurrentCaller } from '../../src/scope/index.js';
import { now } from '../clock.js';
import type { Sighting } from '../ledger.js';

const LEDGER = openSync(String(process.env.LEDGER), 'a');

/** Tells the ledger what the running code does, and which scope and caller it has. */
@Injectable({ scope: Scope.REQUEST })
export class Witness {
  readonly scope = randomUUID();

  constructor(private readonly caller: CurrentCaller) {}

  /** The line is with the kernel on return, so a SIGKILL cannot take it back. */
  saw(event: Sighting['event'], label: string, more?: Partial<Sighting>): void {
    const line: Sighting = {
      event,
      label,
      at: now(),
      scope: this.scope,
      by: String(process.env.PROCESS_NAME),
      subject: this.caller.subject,
      correlationId: this.caller.correlationId,
      ...more,
    };
    writeSync(LEDGER, `${JSON.stringify(line)}\n`);
  }
}
