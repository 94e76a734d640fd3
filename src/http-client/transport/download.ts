import type { Ambient } from '../../scope/index.js';
import type { HttpHeaders } from '../message.types.js';
import { CallersStream } from './callers-stream.js';

/**
 * A reply's body as a stream. It keeps the reply's headers, so that its length is known if it
 * becomes the body of another request.
 */
export class Download extends CallersStream {
  constructor(
    readonly headers: HttpHeaders,
    owner: Ambient,
  ) {
    super(owner);
  }

  /** All the bytes, if they have arrived and none has been read. The stream is then closed. */
  takeIfWhole(): Buffer | undefined {
    if (!this.writableEnded || this.writableLength > 0 || this.readableDidRead)
      return undefined;
    const bytes: Buffer = this.read() ?? Buffer.alloc(0);
    this.destroy();
    return bytes;
  }
}
