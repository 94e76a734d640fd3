import {
  checkWith,
  originOf,
  type Checked,
  type Schema,
} from '../../common/index.js';
import { SETTLED_VERSION } from '../storage/envelope.js';
import { decode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import { isLiteral, isPlainData } from './class-payload.js';
import { PayloadCodec, show, type StoredPayload } from './payload-codec.js';

/** For a Standard Schema. What it gives is stored, so that its transforms and defaults apply once. */
export class SchemaCodec extends PayloadCodec {
  constructor(
    private readonly schema: Schema,
    ...rest: ConstructorParameters<typeof PayloadCodec>
  ) {
    super(...rest);
  }

  async encode(payload: unknown): Promise<StoredPayload> {
    const origin = originOf(payload, this.schema);
    const input = origin ? origin.input : payload;
    const output = origin ? payload : this.accepted(await this.check(input));
    if (!isPlainData(output)) return this.encodeInput(input, output);

    const stored = { v: SETTLED_VERSION, payload: this.toText(output) };
    if (!origin && stored.payload === show(input)) return stored;
    return (await this.checkStored(stored))
      ? stored
      : { ...stored, reshaped: true };
  }

  async decode(stored: StoredPayload): Promise<unknown> {
    const data = dataOf(stored);
    if (stored.reshaped) return data;
    const output = this.accepted(await this.check(data));
    if (stored.v < SETTLED_VERSION) return output;
    // Of this second output, only the defaults that the schema has gained since are wanted.
    return isLiteral(data) && isLiteral(output) ? { ...output, ...data } : data;
  }

  override peek(stored: StoredPayload): unknown {
    const data = dataOf(stored);
    if (stored.v >= SETTLED_VERSION) return data;
    const checked = checkWith(this.schema, data ?? {});
    if (!('then' in checked)) return this.accepted(checked);
    checked.catch(() => {});
    return data;
  }

  /** For an output that plain data cannot hold: each run makes it again, with the same defaults. */
  private async encodeInput(
    input: unknown,
    output: unknown,
  ): Promise<StoredPayload> {
    const filled = Object.entries(Object(output)).filter(
      ([field, value]) =>
        isLiteral(input) && input[field] === undefined && isPlainData(value),
    );
    const withDefaults = { ...Object(input), ...Object.fromEntries(filled) };
    for (const data of filled.length > 0 ? [withDefaults, input] : [input]) {
      const stored = { v: 1, payload: this.toText(data) };
      const again = await this.checkStored(stored);
      const isSame = ([field, value]: [string, unknown]): boolean =>
        show(Object(again?.value)[field]) === show(value);
      if (again && (data === input || filled.every(isSame))) return stored;
    }
    throw new InvalidTaskError(
      `The payload of ${this.task} no longer fits its schema once it is stored. A task can hold only plain data.`,
    );
  }

  /** Nothing, if the schema does not take what is stored. */
  private async checkStored(
    stored: StoredPayload,
  ): Promise<Checked<unknown> | undefined> {
    const checked = await this.check(dataOf(stored)).catch(() => undefined);
    return checked?.faults.length === 0 ? checked : undefined;
  }

  /** No payload stands for an empty object, where the schema wants one. */
  private async check(input: unknown): Promise<Checked<unknown>> {
    const checked = await checkWith(this.schema, input);
    return input === undefined && checked.faults.length > 0
      ? checkWith(this.schema, {})
      : checked;
  }

  private accepted({ value, faults }: Checked<unknown>): unknown {
    this.refuse(faults);
    return value;
  }
}

function dataOf({ payload }: StoredPayload): unknown {
  return decode(payload) ?? undefined;
}
