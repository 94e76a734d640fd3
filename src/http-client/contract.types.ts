import type {
  BodyOf,
  HeaderValue,
  Model,
  Reply,
  RequestOptions,
  ResponseShape,
} from './call.types.js';
import type { HttpClientError } from './http-client.errors.js';
import type {
  HttpPage,
  PaginateOptions,
  Paging,
} from './paging/paging.types.js';

// Reads the `paths` type that openapi-typescript generates.

type Method = 'get' | 'head' | 'post' | 'put' | 'patch' | 'delete';

type PathsWith<Paths, M extends Method> = {
  [Path in keyof Paths]: Paths[Path] extends Record<M, object> ? Path : never;
}[keyof Paths];

type OperationOf<Paths, Path extends keyof Paths, M> = Paths[Path][M &
  keyof Paths[Path]];

/**
 * An object with the field `Name`. The field has the type of `Source[Key]`, and is required only if
 * that is.
 */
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

/**
 * openapi-typescript types a file as `string`, so any string field of a multipart form also accepts
 * a file.
 */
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

/**
 * The option `headers`: it must have the headers that the operation requires, and may have others.
 */
type HeadersField<Parameters> = Parameters extends { header: infer Declared }
  ? { headers: Declared & Record<string, HeaderValue> }
  : unknown;

type ParametersOf<Operation> = Operation extends { parameters?: infer Declared }
  ? Declared
  : unknown;

type CommonOptions = Omit<RequestOptions, 'params' | 'query' | 'body'>;

type ParameterOptions<Operation> = Field<
  'params',
  ParametersOf<Operation>,
  'path'
> &
  Field<'query', ParametersOf<Operation>, 'query'> &
  HeadersField<ParametersOf<Operation>>;

// Replies

type JsonIn<Message> = Message extends { content: infer Content }
  ? Content[keyof Content & JsonMedia]
  : never;

/**
 * The type of a reply's body. `Accept` prefers JSON, so the body is JSON whenever the operation
 * offers that.
 */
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

// Calls

/**
 * The last argument of a call, which may be left out if nothing in it is required.
 *
 * While the compiler infers a call's path, it looks at this type for all of the contract's paths at
 * once. `NoInfer` keeps it from doing so: with the hundreds of operations of a contract such as
 * Stripe's, it would give up with "a union type that is too complex". `Inferred` holds the options
 * that decide the type of the reply.
 */
type Arguments<Declared, Inferred> = object extends Declared
  ? [options?: NoInfer<Declared> & Inferred]
  : [options: NoInfer<Declared> & Inferred];

type ContractCall<Paths, M extends Method> = <
  Path extends PathsWith<Paths, M>,
  const Optional extends boolean = false,
  const Full extends boolean = false,
  const Shape extends ResponseShape | undefined = undefined,
>(
  path: Path,
  ...options: Arguments<
    OptionsOf<OperationOf<Paths, Path, M>>,
    { optional?: Optional; full?: Full; response?: Shape }
  >
) => Promise<
  Reply<
    Shape extends undefined
      ? SuccessOf<ResponsesOf<OperationOf<Paths, Path, M>>>
      : BodyOf<Shape>,
    Optional,
    Full
  >
>;

type OptionsOf<Operation> = Operation extends unknown
  ? CommonOptions & ParameterOptions<Operation> & BodyField<Operation>
  : never;

// Paging

type PageOf<Paths, Path extends keyof Paths> = SuccessOf<
  ResponsesOf<OperationOf<Paths, Path, 'get'>>
>;

/** The paths, such as `data` or `result.items`, at which `Page` has an array, up to three levels deep. */
type ListPaths<Page, Levels extends unknown[] = []> = Levels['length'] extends 3
  ? never
  : Page extends readonly unknown[]
    ? never
    : Page extends object
      ? {
          [Key in keyof Page & string]: NonNullable<
            Page[Key]
          > extends readonly unknown[]
            ? Key
            : `${Key}.${ListPaths<Page[Key], [...Levels, Key]>}`;
        }[keyof Page & string]
      : never;

/** The type of the items at the path `At` of a page, or of the page itself if it is the array. */
type ItemAt<Page, At> = At extends undefined
  ? Page extends readonly (infer Item)[]
    ? Item
    : never
  : At extends keyof Page
    ? ItemAt<Page[At], undefined>
    : At extends `${infer Key extends keyof Page & string}.${infer Rest}`
      ? ItemAt<NonNullable<Page[Key]>, Rest>
      : never;

type ItemOf<Page, At, Shape> = Shape extends undefined
  ? ItemAt<Page, At>
  : BodyOf<Shape>;

type PagingOptionsOf<Operation> = Operation extends unknown
  ? Omit<
      PaginateOptions<unknown>,
      'params' | 'query' | 'response' | 'items' | 'by'
    > &
      ParameterOptions<Operation> &
      // `items` is required unless the body itself is the array.
      (SuccessOf<ResponsesOf<Operation>> extends
        readonly unknown[] | undefined | null
        ? unknown
        : { items: string })
  : never;

type ContractPaginate<Paths> = <
  Path extends PathsWith<Paths, 'get'>,
  const At extends ListPaths<PageOf<Paths, Path>> | undefined = undefined,
  Shape extends Model | undefined = undefined,
>(
  path: Path,
  ...options: Arguments<
    PagingOptionsOf<OperationOf<Paths, Path, 'get'>>,
    {
      items?: At;
      response?: Shape;
      by?: NoInfer<
        Paging<ItemOf<PageOf<Paths, Path>, At, Shape>, PageOf<Paths, Path>>
      >;
    }
  >
) => AsyncGenerator<HttpPage<ItemOf<PageOf<Paths, Path>, At, Shape>>>;

/** An `HttpClient` whose paths, parameters, bodies and replies the compiler checks against a spec. */
export type ContractClient<Paths> = {
  [M in Method]: ContractCall<Paths, M>;
} & {
  /** The pages of a GET operation, with the type that the contract gives their items. */
  paginate: ContractPaginate<Paths>;
  /** Whether `error` is that operation's failed reply in JSON. Its `status` then tells the type of its `json`. */
  isError<M extends Method, Path extends PathsWith<Paths, M>>(
    error: unknown,
    method: M,
    path: Path,
  ): error is FailureOf<ResponsesOf<OperationOf<Paths, Path, M>>>;
};
