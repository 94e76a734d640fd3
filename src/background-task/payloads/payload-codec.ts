import type { Type } from '@nestjs/common';
import {
  describeFaults,
  faultsOf,
  shapeFault,
  validateAs,
  type Fault,
} from '../../common/index.js';
import { SETTLED_VERSION, type Envelope } from '../storage/envelope.js';
import { decode, encode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import { build, flatten, restore, type Findings } from './class-payload.js';
import { hasRules, isTransformed, Nested } from './class-rules.js';

export type StoredPayload = Pick<Envelope, 'v' | 'payload'>;

/** Turns one task's payloads into stored text and back, and checks them both ways. */
export class PayloadCodec {
  constructor(
    private readonly task: string,
    private readonly type: Type<object> | undefined,
    private readonly maxBytes: () => number,
  ) {}

  /**
   * What is checked is what the run will get. Undeclared fields are refused, so that nothing is stored
   * by accident. `type` may be a subclass, which declares more.
   */
  encode(payload: unknown, type = this.type): StoredPayload {
    if (!type) {
      const stored = { v: 1, payload: this.toText(payload) };
      if (payload === undefined) return stored;
      throw new InvalidTaskError(
        `${this.task} takes no payload. Name its class in @Task({ payload }).`,
      );
    }
    const input = payload ?? {};
    // This refuses cycles and the like, on which class-transformer would choke.
    if (hasRules(type) || Object.getPrototypeOf(input) !== Object.prototype)
      this.toText(input);
    if (typeof input !== 'object' || Array.isArray(input) || hasRules(type))
      this.refuse(shapeFault(type, input));

    const [built, metInstance] = build(type, input);
    const findings: Findings = {};
    const data = flatten(type, built, findings);
    if (findings.exotic)
      return this.encodeUnbuilt(
        type,
        input,
        metInstance ? built : undefined,
        data,
      );
    const text = this.toText(data);
    this.restored(type, text, 'reject');
    return { v: findings.transformed ? SETTLED_VERSION : 1, payload: text };
  }

  /** Undeclared fields are kept, since a newer release may have enqueued the task. */
  decode({ v, payload }: StoredPayload): object | undefined {
    const { type } = this;
    if (!type) return undefined;
    return v < SETTLED_VERSION && hasRules(type)
      ? this.rebuilt(type, payload, 'keep')
      : this.restored(type, payload, 'keep');
  }

  /** For what only its transforms can make: the input is stored, with its defaults, and each run builds it. */
  private encodeUnbuilt(
    type: Type<object>,
    input: object,
    expected: object | undefined,
    data: object,
  ): StoredPayload {
    const defaults = Object.entries(data).filter(
      ([field]) => !(field in input) && isFixedDefault(type, field),
    );
    const text = this.toText({
      ...Object.fromEntries(defaults),
      ...Object(decode(this.toText(input))),
    });
    const value = this.rebuilt(type, text, 'reject');
    const field = Object.keys(expected ?? {}).find(
      (key) => show(Object(expected)[key]) !== show(Object(value)[key]),
    );
    if (field) {
      throw new InvalidTaskError(
        `payload.${field} of ${this.task} would be transformed a second time, since a transform of ${type.name} makes more than plain data. Enqueue the untransformed data.`,
      );
    }
    return { v: 1, payload: text };
  }

  private rebuilt(
    type: Type<object>,
    text: string,
    unknownFields: 'keep' | 'reject',
  ): object {
    const { value, faults } = validateAs(
      type,
      decode(text) ?? {},
      unknownFields,
    );
    this.refuse(faults);
    return value;
  }

  private restored(
    type: Type<object>,
    text: string,
    unknownFields: 'keep' | 'reject',
  ): object {
    const data = decode(text) ?? {};
    this.refuse(shapeFault(type, data));
    const value = restore(type, data);
    this.refuse(faultsOf(value, unknownFields));
    return value;
  }

  private toText(value: unknown): string {
    return encode(value, 'payload', this.maxBytes());
  }

  private refuse(faults: Fault[]): void {
    if (faults.length === 0) return;
    throw new InvalidTaskError(
      `The payload of ${this.task} is not valid: ${describeFaults(faults)}`,
    );
  }
}

/** Whether the field has a default that building leaves as it is. */
function isFixedDefault(type: Type<object>, field: string): boolean {
  return !isTransformed(type, field) && !Nested.of(type, field, {});
}

function show(value: unknown): string | undefined {
  return JSON.stringify(value, (_key, item: unknown) =>
    typeof item === 'bigint' ? `${item}n` : item,
  );
}
