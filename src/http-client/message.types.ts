export type HttpMethod =
  'GET' | 'HEAD' | 'OPTIONS' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';

/** Names are in lower case. A header that came several times is one value, joined by commas. */
export type HttpHeaders = Record<string, string>;
