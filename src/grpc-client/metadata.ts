import { Metadata } from '@grpc/grpc-js';
import type { GrpcMetadata } from './grpc-client.options.js';

/** Shorter values are no secrets, and hiding them would garble every message. */
const MIN_SECRET_LENGTH = 4;

/** Later sources win. Unlike that of grpc-js, the error for a bad entry leaves its value out. */
export function toMetadata(...sources: (GrpcMetadata | undefined)[]): Metadata {
  const metadata = new Metadata();
  for (const [key, value] of sources.flatMap((source) =>
    Object.entries(source ?? {}),
  )) {
    try {
      metadata.set(key, value);
    } catch {
      throw new TypeError(
        `The metadata ${JSON.stringify(key)} needs a plain key, and printable ASCII or, under a -bin key, a Buffer`,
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
      typeof value === 'string'
        ? [value, ...value.split(' ')]
        : [value.toString(), value.toString('base64').replaceAll('=', '')],
    )
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH)
    .sort((a, b) => b.length - a.length)
    .reduce((rest, secret) => rest.replaceAll(secret, '[redacted]'), text);
}
