import type { CallOptions, Reply } from './call.types.js';

// Reads the `paths` type that openapi-typescript generates.

type Method = 'get' | 'post' | 'put' | 'patch' | 'delete';

type PathsWith<Paths, M extends Method> = {
  [Path in keyof Paths]: Paths[Path] extends Record<M, object> ? Path : never;
}[keyof Paths];

/** The field `Name` with the type, and the need to be given, that `Key` has in `Source`. */
type Field<Name extends string, Source, Key extends string> =
  Source extends Record<Key, infer Value>
    ? Record<Name, Value>
    : Partial<Record<Name, Key extends keyof Source ? Source[Key] : never>>;

type Json<Message> = Message extends { content: infer Content }
  ? Content extends { 'application/json': infer Body }
    ? Body
    : unknown
  : undefined;

type BodyField<Operation> = Operation extends { requestBody: infer Message }
  ? { body: Json<Message> }
  : {
      body?: Operation extends { requestBody?: infer Message }
        ? Json<Message>
        : never;
    };

type OptionsOf<Operation> = Operation extends { parameters: infer Parameters }
  ? Omit<CallOptions, 'params' | 'query' | 'body' | 'response'> &
      Field<'params', Parameters, 'path'> &
      Field<'query', Parameters, 'query'> &
      BodyField<Operation> &
      (Parameters extends { header: infer Required }
        ? { headers: Required }
        : unknown)
  : never;

type SuccessOf<Operation> = Operation extends { responses: infer Responses }
  ? {
      [
        Status in keyof Responses
      ]: `${Status & (string | number)}` extends `2${string}`
        ? Json<Responses[Status]>
        : never;
    }[keyof Responses]
  : never;

type OperationOf<Paths, Path extends keyof Paths, M> = Paths[Path][M &
  keyof Paths[Path]];

/** The flags are a type parameter, since they decide the reply. The rest is checked as a literal. */
type Arguments<Options, Flags> = object extends Options
  ? [options?: Options & Flags]
  : [options: Options & Flags];

type ContractCall<Paths, M extends Method> = <
  Path extends PathsWith<Paths, M>,
  const Optional extends boolean = false,
  const Full extends boolean = false,
>(
  path: Path,
  ...options: Arguments<
    OptionsOf<OperationOf<Paths, Path, M>>,
    { optional?: Optional; full?: Full }
  >
) => Promise<Reply<SuccessOf<OperationOf<Paths, Path, M>>, Optional, Full>>;

/** An `HttpClient` whose paths, parameters, bodies and replies the compiler checks against a spec. */
export type ContractClient<Paths> = { [M in Method]: ContractCall<Paths, M> };
