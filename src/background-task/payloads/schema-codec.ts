import {
  checkWith,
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
import { isLiteral, isPlainData } from './class-payload.js';
import { PayloadCodec, type StoredPayload } from './payload-codec.js';

/** For a Standard Schema. What it gives is stored, so that its transforms and defaults apply once. */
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

  async decode(stored: StoredPayload): Promise<unknown> {
    const data = dataOf(stored);
    let output = stored.transformed
      ? data
      : this.accepted(await this.check(data));
    // Of a second output, only the defaults that the schema has gained since are wanted.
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

  /** What this schema has made already, for a request or for a run, is not transformed again. */
  private async parse(
    given: unknown,
  ): Promise<{ input: unknown; output: unknown }> {
    const origin = originOf(given);
    if (!origin || !(await this.hasMade(origin)))
      return { input: given, output: this.accepted(await this.check(given)) };

    const changed = differing(given, JSON.parse(origin.shown ?? '{}'));
    if (changed.length === 0) return { input: origin.input, output: given };
    // A field that was changed since has to pass the schema as it is.
    const input = Array.isArray(given) ? given : { ...Object(origin.input) };
    for (const field of changed) input[field] = Object(given)[field];
    const output = this.accepted(await this.check(input));
    const field = differing(given, output).find((each) =>
      changed.includes(each),
    );
    if (field === undefined) return { input, output: given };
    throw new InvalidTaskError(
      `payload.${field} of ${this.task} was changed after its schema had parsed it, and the schema would change it again. Enqueue the schema's input.`,
    );
  }

  /** A part of a larger output is this schema's if that makes the same of its input, defaults aside. */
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
        field in Object(checked.value) &&
        !(field in Object(input)),
    );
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

/** An absent payload is stored as `null`, and is not settled. */
function dataOf({ settled, payload }: StoredPayload): unknown {
  const data = decode(payload);
  return settled ? data : (data ?? undefined);
}

function differing(one: unknown, other: unknown): string[] {
  const [a, b] = [Object(one), Object(other)];
  return Object.keys({ ...a, ...b }).filter(
    (field) => show(a[field]) !== show(b[field]),
  );
}
