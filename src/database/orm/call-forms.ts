import type pg from 'pg';

export type Callback<T> = (error: unknown, result?: T) => void;
type Statement = pg.QueryConfig & { callback?: Callback<pg.QueryResult> };

/** Gives `run` the forms of pg's `query`: a text or a config, values or none, a promise or a callback. */
export function inQueryForms(
  run: (config: pg.QueryConfig) => Promise<pg.QueryResult>,
): (statement: string | Statement, ...rest: unknown[]) => unknown {
  return (statement, ...rest) => {
    const given: Statement =
      typeof statement === 'string' ? { text: statement } : statement;
    // A config may have its text and values as getters, as tagged templates do.
    const { callback, text, name, values, ...options } = given;
    const result = run({
      ...options,
      text,
      name,
      values: rest.find(Array.isArray) ?? values,
    });
    const done = rest.find((each) => typeof each === 'function') ?? callback;
    if (!done) return result;
    return void result.then(
      (answer) => done(null, answer),
      (error: unknown) => done(error),
    );
  };
}
