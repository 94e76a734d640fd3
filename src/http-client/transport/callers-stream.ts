import { PassThrough } from 'node:stream';
import { withAmbient, type Ambient } from '../../scope/index.js';

/**
 * A stream between one call and a pooled connection. The connection drives the stream and belongs
 * to nobody, so each event is emitted as `owner`: the caller and transaction that made the call.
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
