/** An integer of up to 15 digits always fits a number exactly. */
const MANY_DIGITS = /\d{16}/;
const TOKEN = /\\.|"|-?\d[\d.eE+-]*/g;

/** `JSON.parse`, except that an integer beyond 2^53, such as a 64-bit id, arrives as its exact text. */
export function parseJson(text: string): unknown {
  return MANY_DIGITS.test(text)
    ? parseKeeping(text, isLongInteger)
    : JSON.parse(text);
}

/**
 * `JSON.parse`, except that each number for which `keep` is true arrives as a string of its
 * original text.
 */
export function parseKeeping(
  text: string,
  keep: (number: string) => boolean,
): unknown {
  const parsed: unknown = JSON.parse(text); // first, since quoting could make invalid JSON valid
  let inString = false;
  const quoted = text.replace(TOKEN, (token) => {
    if (token === '"') inString = !inString;
    return token === '"' || inString || !keep(token) ? token : `"${token}"`;
  });
  return quoted.length === text.length ? parsed : JSON.parse(quoted);
}

function isLongInteger(token: string): boolean {
  const value = Number(token);
  if (Number.isSafeInteger(value) || /[.e]/i.test(token)) return false;
  // An integer beyond 64 bits that prints back unchanged is a floating-point number written in
  // full, so it stays a number.
  return Math.abs(value) <= 2 ** 64 || String(value) !== token;
}
