import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { now } from './clock.js';
import type { Ledger } from './ledger.js';

/** What a task fails with, for good, when the upstream refuses it. */
export const REFUSAL = 'HttpNotFoundError';

/** The service that every task calls. It notes on whose behalf each call claims to be. */
export class Upstream {
  failure?: 'error' | 'reset' | 'silence';

  private readonly server = createServer(({ url = '', headers }, response) => {
    const [, label, kind] = url.split('/');
    this.ledger.calls.push({
      label,
      subject: String(headers['x-caller-subject']),
      correlationId: String(headers['x-request-id']),
    });
    if (kind === 'metered')
      this.ledger.meteredCalls.push({
        partition: String(headers['x-partition']),
        pid: String(headers['x-pid']),
        askedAt: Number(headers['x-asked-at']),
        at: now(),
      });
    const isPayment = kind === 'charge' || kind === 'refund';
    if (isPayment)
      this.ledger.payments.push({
        kind,
        label,
        key: String(headers['idempotency-key']),
        isAnswered: !this.failure,
      });
    const isRefused = !isPayment && this.ledger.isRefused(label);
    if (this.failure === 'reset') response.destroy();
    else if (this.failure === 'error') response.writeHead(503).end();
    else if (!this.failure) response.writeHead(isRefused ? 404 : 204).end();
  });

  constructor(private readonly ledger: Ledger) {}

  async listen(): Promise<number> {
    await once(this.server.listen(0, '127.0.0.1'), 'listening');
    return (this.server.address() as AddressInfo).port;
  }

  close(): void {
    this.server.close().closeAllConnections();
  }
}
