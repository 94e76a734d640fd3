import { describeFaults, type Fault } from '../../common/index.js';
import type { Envelope } from '../storage/envelope.js';
import { encode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';

export type StoredPayload = Pick<
  Envelope,
  'v' | 'payload' | 'settled' | 'transformed'
>;

/** Turns one task's payloads into stored text and back, and checks them both ways. */
export abstract class PayloadCodec {
  constructor(
    protected readonly task: string,
    private readonly maxBytes: () => number,
  ) {}

  abstract encode(payload: unknown): StoredPayload | Promise<StoredPayload>;

  /** The stored form of a value that is to reach the run as it is, with no transform. It is not refused, even if it is invalid. */
  abstract encodeAsItIs(text: string): StoredPayload;

  abstract decode(stored: StoredPayload): unknown;

  /** `decode` for a key function, which cannot wait for an asynchronous check. */
  peek(stored: StoredPayload): unknown {
    return this.decode(stored);
  }

  protected toText(value: unknown): string {
    return encode(value, 'payload', this.maxBytes());
  }

  protected refuse(faults: Fault[]): void {
    if (faults.length === 0) return;
    throw new InvalidTaskError(
      `The payload of ${this.task} is not valid: ${describeFaults(faults)}`,
    );
  }
}
