import type { Caller } from '../scope/index.js';

/** Who a credential belongs to. */
export interface Identity extends Omit<Caller, 'correlationId'> {
  readonly subject: string;
}
