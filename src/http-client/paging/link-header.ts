const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const LINK = new RegExp(`<([^<>]*)>((?:${QUOTED}|[^,"<])*)`, 'g');
const PARAMETER = new RegExp(
  String.raw`;\s*([^\s;="]+)\s*(?:=\s*(${QUOTED}|[^;"]*))?`,
  'g',
);

/** RFC 8288: the target of `<url>; rel="next"`, among any other links, parameters and relations. */
export function nextLink(header = ''): string | undefined {
  for (const [, target, rest] of header.matchAll(LINK)) {
    const parameters = [...rest.matchAll(PARAMETER)];
    const valueOf = (wanted: string): string =>
      parameters
        .find(([, name]) => name.toLowerCase() === wanted)?.[2]
        ?.replace(/["'\\]/g, '') ?? '';
    const relations = valueOf('rel').toLowerCase().split(/\s+/);
    // A link with an `anchor` describes another resource, so its "next" is not this page's.
    if (relations.includes('next') && !valueOf('anchor')) return target;
  }
  return undefined;
}
