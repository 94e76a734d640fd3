import { PassThrough } from 'node:stream';
import { withAmbient, type Ambient } from '../../scope/index.js';

/**
 * A stream between one call and a pooled connection. The connection triggers the stream's events,
 * and has no caller in its async context. So each event is emitted in the context `owner`, and
 * listeners see the caller and the transaction that made the call.
 */
export class CallersStream extends PassThrough {
  constructor(
    private readonly owner: Ambient,
    objectMode = false,
  ) {
    super({ objectMode });
  }

  override emit(event: string | symbol, ...values: unknown[]): boolean {
    // Node's own constructor emits before `owner` is set.
    if (!this.owner) return super.emit(event, ...values);
    return withAmbient(this.owner, () => super.emit(event, ...values));
  }
}
