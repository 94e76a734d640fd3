import Stripe from 'stripe';

/** Stripe's own SDK, pointed at a server on loopback. */
export function stripeSdk(url, options) {
  const { hostname: host, port } = new URL(url);
  return new Stripe('placeholder', {
    protocol: 'http',
    host,
    port,
    telemetry: false,
    maxNetworkRetries: 0,
    ...options,
  });
}
