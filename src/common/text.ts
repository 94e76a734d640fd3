/** The first `length` characters of a text, followed by "…" if there were more. */
export function startOf(text: string, length: number): string {
  if (text.length <= length) return text;
  // The cut may fall inside a surrogate pair, and PostgreSQL refuses half of one in JSON.
  return `${text.slice(0, length).toWellFormed()}…`;
}
