import type { Type } from '@nestjs/common';
import {
  faultsOf,
  fieldOf,
  shapeFault,
  show,
  validateAs,
} from '../../common/index.js';
import { SETTLED } from '../storage/envelope.js';
import { decode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import {
  build,
  fieldsOf,
  flatten,
  restore,
  type Findings,
} from './class-payload.js';
import { hasRules, isTransformed, Nested } from '../class-rules.js';
import { PayloadCodec, type StoredPayload } from './payload-codec.js';

/** For a class-validator class, or for a task that takes no payload. */
export class ClassCodec extends PayloadCodec {
  constructor(
    private readonly type: Type<object> | undefined,
    ...rest: ConstructorParameters<typeof PayloadCodec>
  ) {
    super(...rest);
  }

  /**
   * The payload is validated in the form in which the run will get it. Undeclared fields are refused, so
   * that nothing is stored by accident. `type` may be a subclass, which declares more fields.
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
    return { v: 1, payload: text, ...(findings.transformed && SETTLED) };
  }

  encodeAsItIs(text: string): StoredPayload {
    return {
      v: 1,
      payload: text,
      ...(this.type && hasRules(this.type) && SETTLED),
    };
  }

  /** Undeclared fields are kept, since a newer release may have enqueued the task. */
  decode({ settled, payload }: StoredPayload): unknown {
    const { type } = this;
    if (!type) return undefined;
    return !settled && hasRules(type)
      ? this.rebuilt(type, payload, 'keep')
      : this.restored(type, payload, 'keep');
  }

  /** For a class whose transforms make more than plain data, such as a `Set`. The input is stored with its defaults, and each run transforms it. */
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
      ...fieldsOf(decode(this.toText(input))),
    });
    const value = this.rebuilt(type, text, 'reject');
    const field = Object.keys(expected ?? {}).find(
      (key) => show(fieldOf(expected, key)) !== show(fieldOf(value, key)),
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
}

/**
 * Whether the field's default can be stored as it is, because the field has no `@Transform` or `@Type` that a
 * run would apply to it.
 */
function isFixedDefault(type: Type<object>, field: string): boolean {
  return !isTransformed(type, field) && !Nested.of(type, field, {});
}
