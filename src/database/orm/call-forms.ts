import type pg from 'pg';

export type Callback<T> = (error: unknown, result?: T) => void;
type Statement = pg.QueryConfig & { callback?: Callback<pg.QueryResult> };

/**
 * Makes a function that can be called in every way that pg's `query` can: with a text or a config,
 * with or without values, and with a promise or a callback. The callback is called from a promise,
 * so it runs with the caller and the transaction of the code that sent the query.
 */
export function inQueryForms(
  run: (config: pg.QueryConfig) => Promise<pg.QueryResult>,
): (statement: string | Statement, ...rest: unknown[]) => unknown {
  return (statement, ...rest) => {
    const given: Statement =
      typeof statement === 'string' ? { text: statement } : statement;
    // Tagged templates have `text` and `values` as getters, which a spread alone would lose.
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
