import pg from 'pg';

/** Text as a SQL literal, for the few statements that cannot take parameters. */
export const literal: (text: string) => string = pg.escapeLiteral;

export function literalArray(texts: readonly string[]): string {
  return `array[${texts.map((text) => literal(text)).join()}]::text[]`;
}
