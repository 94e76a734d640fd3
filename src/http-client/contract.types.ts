import type { CallOptions, HeaderValue, Reply } from './call.types.js';
import type { HttpClientError } from './http-client.errors.js';

// Reads the `paths` type that openapi-typescript generates.

type Method = 'get' | 'head' | 'post' | 'put' | 'patch' | 'delete';

type PathsWith<Paths, M extends Method> = {
  [Path in keyof Paths]: Paths[Path] extends Record<M, object> ? Path : never;
}[keyof Paths];

type OperationOf<Paths, Path extends keyof Paths, M> = Paths[Path][M &
  keyof Paths[Path]];

/** The field `Name` with the type, and the need to be given, that `Key` has in `Source`. */
type Field<Name extends string, Source, Key extends string> =
  Source extends Record<Key, infer Value>
    ? Record<Name, Value>
    : Partial<Record<Name, Key extends keyof Source ? Source[Key] : never>>;

// Media types. `JSON_TYPE` and `TEXT_TYPE` in reply/text.ts must say the same at run time.

type Media<Name extends string> = Name | `${Name};${string}`;
type JsonMedia = Media<
  | `${string}${'/' | '+' | '-'}json${'' | `-${string}`}`
  | '*/*'
  | 'application/*'
>;
type TextMedia = Media<
  | `text/${string}`
  | `${string}${'/' | '+' | '-'}${'xml' | 'yaml' | 'ndjson' | 'jsonl' | 'javascript' | 'urlencoded' | 'jwt'}`
>;

// Requests

type Bytes = string | Uint8Array | ArrayBuffer | Blob | AsyncIterable<unknown>;

/** openapi-typescript calls a file a string, so any string of a multipart form may be one. */
type WithFiles<Value> = string extends Value
  ? Value | Blob | Uint8Array
  : Value extends readonly (infer Item)[]
    ? WithFiles<Item>[]
    : Value;

/** Types do not exist at run time, so only this header can tell that an object is a form. */
type Labelled<Type> = {
  headers: { 'content-type': Type } | { 'Content-Type': Type };
};

type BodyAs<Type, Schema> = Type extends JsonMedia
  ? { body: Schema }
  : Type extends Media<'application/x-www-form-urlencoded'>
    ? { body: URLSearchParams } | ({ body: Schema | string } & Labelled<Type>)
    : Type extends Media<'multipart/form-data'>
      ? | { body: FormData }
        | ({
            body: { [Name in keyof Schema]: WithFiles<Schema[Name]> };
          } & Labelled<Type>)
      : { body: Bytes };

type BodyIn<Message> = Message extends { content: infer Content }
  ? { [Type in keyof Content]: BodyAs<Type, Content[Type]> }[keyof Content]
  : never;

type BodyField<Operation> = Operation extends { requestBody: infer Message }
  ? BodyIn<Message>
  : | { body?: undefined }
    | (Operation extends { requestBody?: infer Message }
        ? BodyIn<Message>
        : never);

/** Those that the operation declares, among any others. */
type HeadersField<Parameters> = Parameters extends { header: infer Declared }
  ? { headers: Declared & Record<string, HeaderValue> }
  : unknown;

type ParametersOf<Operation> = Operation extends { parameters?: infer Declared }
  ? Declared
  : unknown;

type OptionsOf<Operation> = Omit<
  CallOptions,
  'params' | 'query' | 'body' | 'response'
> &
  Field<'params', ParametersOf<Operation>, 'path'> &
  Field<'query', ParametersOf<Operation>, 'query'> &
  BodyField<Operation> &
  HeadersField<ParametersOf<Operation>>;

// Replies

type JsonIn<Message> = Message extends { content: infer Content }
  ? Content[keyof Content & JsonMedia]
  : never;

/** Calls ask for JSON first, so that is what comes wherever it is offered. */
type ContentOf<Message> = Message extends { content: infer Content }
  ? [keyof Content & JsonMedia] extends [never]
    ? {
        [Type in keyof Content]: Type extends TextMedia ? string : Buffer;
      }[keyof Content]
    : JsonIn<Message>
  : undefined;

type ResponsesOf<Operation> = Operation extends { responses: infer Responses }
  ? Responses
  : never;

type SuccessKey<Responses> = {
  [Key in keyof Responses]: `${Key & (string | number)}` extends `2${string}`
    ? Key
    : never;
}[keyof Responses];

type SuccessOf<Responses> = ContentOf<
  Responses[[SuccessKey<Responses>] extends [never]
    ? keyof Responses & 'default'
    : SuccessKey<Responses>]
>;

type Digit = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9;
type NumberIn<Text> = Text extends `${infer Value extends number}`
  ? Value
  : never;
type FailureIn<Class> = NumberIn<`${Class & (3 | 4 | 5)}${Digit}${Digit}`>;

/** The failed statuses that a key of `responses` stands for, such as `404`, `4XX` or `default`. */
type StatusOf<Key, Keys> = Key extends number
  ? Extract<FailureIn<3 | 4 | 5>, Key>
  : Key extends `${infer Class extends number}XX`
    ? Exclude<FailureIn<Class>, Keys>
    : Exclude<
        FailureIn<3 | 4 | 5>,
        Keys | StatusOf<Exclude<Keys, 'default'>, never>
      >;

type FailureOf<Responses> = {
  [Key in keyof Responses]: [JsonIn<Responses[Key]>] extends [never]
    ? never
    : Key extends SuccessKey<Responses>
      ? never
      : HttpClientError & {
          status: StatusOf<Key, keyof Responses>;
          json: JsonIn<Responses[Key]>;
        };
}[keyof Responses];

/** The flags are a type parameter, since they decide the reply. The rest is checked as a literal. */
type Arguments<Options, Flags> = object extends Options
  ? [options?: Options & Flags]
  : [options: Options & Flags];

type ContractCall<Paths, M extends Method> = <
  Path extends PathsWith<Paths, M>,
  const Optional extends boolean = false,
  const Full extends boolean = false,
  const Raw extends 'text' | 'bytes' | undefined = undefined,
>(
  path: Path,
  ...options: Arguments<
    OptionsOf<OperationOf<Paths, Path, M>>,
    { optional?: Optional; full?: Full; response?: Raw }
  >
) => Promise<
  Reply<
    Raw extends 'text'
      ? string
      : Raw extends 'bytes'
        ? Buffer
        : SuccessOf<ResponsesOf<OperationOf<Paths, Path, M>>>,
    Optional,
    Full
  >
>;

/** An `HttpClient` whose paths, parameters, bodies and replies the compiler checks against a spec. */
export type ContractClient<Paths> = {
  [M in Method]: ContractCall<Paths, M>;
} & {
  /** Whether `error` is that operation's failed reply in JSON. Its `status` then tells the type of its `json`. */
  isError<M extends Method, Path extends PathsWith<Paths, M>>(
    error: unknown,
    method: M,
    path: Path,
  ): error is FailureOf<ResponsesOf<OperationOf<Paths, Path, M>>>;
};
