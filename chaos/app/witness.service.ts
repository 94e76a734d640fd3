import { Injectable, Scope } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import { CurrentCaller } from '../../src/scope/index.js';
import type { Sighting } from '../ledger.js';

/** Tells the ledger which scope and caller the running code has. */
@Injectable({ scope: Scope.REQUEST })
export class Witness {
  private readonly scope = randomUUID();

  constructor(private readonly caller: CurrentCaller) {}

  /** The line is with the kernel on return, so a SIGKILL cannot take it back. */
  saw(event: Sighting['event'], label: string, error?: string): void {
    const { subject, correlationId } = this.caller;
    const line = {
      event,
      label,
      error,
      scope: this.scope,
      subject,
      correlationId,
    };
    appendFileSync(String(process.env.LEDGER), `${JSON.stringify(line)}\n`);
  }
}
