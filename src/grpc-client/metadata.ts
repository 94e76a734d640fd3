import { Metadata } from '@grpc/grpc-js';
import type { GrpcMetadata } from './grpc-client.options.js';

/** Shorter values are no secrets, and hiding them would garble every message. */
const MIN_SECRET_LENGTH = 4;

/**
 * Node refuses to send these headers over HTTP/2, and grpc-js would retry without a pause until the
 * deadline.
 */
const CONNECTION_HEADER =
  /^(connection|keep-alive|proxy-connection|transfer-encoding|upgrade|http2-settings)$/i;

/**
 * Merges the sources, of which later ones win. The error for an invalid entry leaves out the value,
 * which may be a secret.
 */
export function toMetadata(...sources: (GrpcMetadata | undefined)[]): Metadata {
  const metadata = new Metadata();
  for (const [key, value] of sources.flatMap((source) =>
    Object.entries(source ?? {}),
  )) {
    const name = `The metadata ${JSON.stringify(key)}`;
    if (CONNECTION_HEADER.test(key))
      throw new TypeError(`${name} is forbidden by HTTP/2`);
    try {
      // HTTP/2 forbids spaces around a value, and a server may drop the entry.
      metadata.set(
        key,
        typeof value === 'string' ? value.replace(/^ +|(?<! ) +$/g, '') : value,
      );
    } catch {
      throw new TypeError(
        `${name} needs a plain key, and printable ASCII or, under a -bin key, a Buffer`,
      );
    }
  }
  return metadata;
}

/** Hides each word of the metadata's values, since servers quote the tokens that they refuse. */
export function redact(text: string, metadata: Metadata): string {
  return Object.values(metadata.toJSON())
    .flat()
    .flatMap((value) =>
      // grpc-js also lets a number or `undefined` through, and a throw here would end the process.
      Buffer.isBuffer(value)
        ? [value.toString(), value.toString('base64').replaceAll('=', '')]
        : [String(value ?? ''), ...String(value ?? '').split(' ')],
    )
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
    .sort((a, b) => b.length - a.length)
    .reduce((rest, secret) => rest.replaceAll(secret, '[redacted]'), text);
}
