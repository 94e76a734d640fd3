import { PassThrough } from 'node:stream';
import type { HttpHeaders } from '../message.types.js';

/** A reply's body as a stream. It keeps its headers, so that it has a length when it is sent on. */
export class Download extends PassThrough {
  constructor(readonly headers: HttpHeaders) {
    super();
  }
}
