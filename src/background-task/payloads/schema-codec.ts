import {
  checkWith,
  fieldOf,
  noteOrigin,
  originOf,
  show,
  type Checked,
  type Origin,
  type Schema,
} from '../../common/index.js';
import { SETTLED } from '../storage/envelope.js';
import { decode } from '../storage/plain-data.js';
import { InvalidTaskError } from '../task.errors.js';
import { fieldsOf, isLiteral, isPlainData } from './class-payload.js';
import { PayloadCodec, type StoredPayload } from './payload-codec.js';

/** For a Standard Schema. The schema's output is stored, so that its transforms and defaults apply once. */
export class SchemaCodec extends PayloadCodec {
  constructor(
    private readonly schema: Schema,
    ...rest: ConstructorParameters<typeof PayloadCodec>
  ) {
    super(...rest);
  }

  async encode(payload: unknown): Promise<StoredPayload> {
    const { input, output } = await this.parse(payload);
    if (output === undefined || !isPlainData(output))
      return this.encodeInput(input, output);

    const stored = { ...SETTLED, payload: this.toText(output) };
    const again = await this.checkStored(stored);
    return again && show(again.value) === show(output)
      ? stored
      : { ...stored, transformed: true };
  }

  encodeAsItIs(text: string): StoredPayload {
    return { ...SETTLED, payload: text, transformed: true };
  }

  async decode(stored: StoredPayload): Promise<unknown> {
    const data = dataOf(stored);
    let output = stored.transformed
      ? data
      : this.accepted(await this.check(data));
    // The stored data is already an output. From this second pass, only defaults that the schema has gained since are taken.
    if (stored.settled)
      output =
        isLiteral(data) && isLiteral(output) ? { ...output, ...data } : data;
    noteOrigin(output, data, this.schema);
    return output;
  }

  override peek(stored: StoredPayload): unknown {
    const data = dataOf(stored);
    if (stored.settled) return data;
    const checked = checkWith(this.schema, data ?? {});
    if (!('then' in checked)) return this.accepted(checked);
    checked.catch(() => {});
    return data;
  }

  /** The payload as the schema's input and output. A value that this schema has already made, for a request or a run, is not transformed again. */
  private async parse(
    payload: unknown,
  ): Promise<{ input: unknown; output: unknown }> {
    const origin = originOf(payload);
    if (!origin || !(await this.hasMade(origin)))
      return {
        input: payload,
        output: this.accepted(await this.check(payload)),
      };

    const changed = differing(payload, JSON.parse(origin.shown ?? '{}'));
    if (changed.length === 0) return { input: origin.input, output: payload };
    // The caller has changed some fields of the output. Each of them must come through the schema unchanged.
    const input = Array.isArray(payload)
      ? payload
      : {
          ...fieldsOf(origin.input),
          ...Object.fromEntries(
            changed.map((field) => [field, fieldOf(payload, field)]),
          ),
        };
    const output = this.accepted(await this.check(input));
    const field = differing(payload, output).find((each) =>
      changed.includes(each),
    );
    if (field === undefined) return { input, output: payload };
    throw new InvalidTaskError(
      `payload.${field} of ${this.task} was changed after its schema had parsed it, and the schema would change it again. Enqueue the schema's input.`,
    );
  }

  /**
   * Whether the value is already an output of this schema. It may be part of another schema's output, such as
   * `body.items[0]`. It then counts as this schema's output if parsing that part's input with this schema
   * gives the same value, apart from defaults.
   */
  private async hasMade({
    schema,
    input,
    shown = '{}',
  }: Origin): Promise<boolean> {
    if (schema === this.schema) return true;
    const checked = await this.check(input).catch(() => undefined);
    if (checked?.faults.length !== 0) return false;
    const made = JSON.parse(shown);
    return differing(checked.value, made).every(
      (field) =>
        field in made &&
        field in fieldsOf(checked.value) &&
        !(field in fieldsOf(input)),
    );
  }

  /** For an output that plain data cannot hold. The input is stored with the defaults that it got, and each run parses it again. */
  private async encodeInput(
    input: unknown,
    output: unknown,
  ): Promise<StoredPayload> {
    const filled = Object.entries(fieldsOf(output)).filter(
      ([field, value]) =>
        isLiteral(input) && input[field] === undefined && isPlainData(value),
    );
    const withDefaults = { ...fieldsOf(input), ...Object.fromEntries(filled) };
    for (const data of filled.length > 0 ? [withDefaults, input] : [input]) {
      const stored = { v: 1, payload: this.toText(data) };
      const again = await this.checkStored(stored);
      const isSame = ([field, value]: [string, unknown]): boolean =>
        show(fieldOf(again?.value, field)) === show(value);
      const fits =
        data === input
          ? input !== null || again?.value === output
          : filled.every(isSame);
      if (again && fits) return stored;
    }
    throw new InvalidTaskError(
      `The payload of ${this.task} no longer fits its schema once it is stored. A task can hold only plain data.`,
    );
  }

  /** Checks the stored form against the schema. Resolves with nothing if the schema refuses it. */
  private async checkStored(
    stored: StoredPayload,
  ): Promise<Checked<unknown> | undefined> {
    const checked = await this.check(dataOf(stored)).catch(() => undefined);
    return checked?.faults.length === 0 ? checked : undefined;
  }

  /** If the schema refuses an absent payload, an empty object is tried in its place. */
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

/**
 * Decodes a stored payload. An absent payload is stored as `null` without the flag `settled`, and comes back
 * as `undefined`. With the flag, `null` is a real output of the schema.
 */
function dataOf({ settled, payload }: StoredPayload): unknown {
  const data = decode(payload);
  return settled ? data : (data ?? undefined);
}

function differing(one: unknown, other: unknown): string[] {
  const [a, b] = [fieldsOf(one), fieldsOf(other)];
  return Object.keys({ ...a, ...b }).filter(
    (field) => show(a[field]) !== show(b[field]),
  );
}
