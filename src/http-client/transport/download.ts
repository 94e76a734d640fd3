import type { Ambient } from '../../scope/index.js';
import type { HttpHeaders } from '../message.types.js';
import { CallersStream } from './callers-stream.js';

/** A reply's body as a stream. It keeps its headers, so that it has a length when it is sent on. */
export class Download extends CallersStream {
  constructor(
    readonly headers: HttpHeaders,
    owner: Ambient,
  ) {
    super(owner);
  }
}
