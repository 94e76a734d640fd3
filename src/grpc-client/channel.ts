import { ChannelCredentials, Client, status } from '@grpc/grpc-js';
import {
  loadSync,
  type MethodDefinition,
  type ServiceDefinition,
} from '@grpc/proto-loader';
import { X509Certificate } from 'node:crypto';
import { dirname, resolve } from 'node:path';
import { messageOf } from '../common/index.js';
import { decode, encode, loadMessageTypes } from './codec.js';
import { inRange, type GrpcClientOptions } from './grpc-client.options.js';

export type Method = MethodDefinition<object, object>;

/** Reads the service's methods from the .proto file. */
export function loadMethods(options: GrpcClientOptions): Method[] {
  const { proto, service, includeDirs = [dirname(proto)] } = options;
  const services = Object.entries(
    loadSync(resolve(proto), { includeDirs }),
  ).filter(
    (entry): entry is [string, ServiceDefinition] =>
      typeof entry[1].format !== 'string',
  );
  const found = services.find(([name]) => name === service);
  if (!found) {
    const names = services.map(([name]) => name).join(', ') || 'none';
    throw new Error(`${proto} has no service "${service}". It has: ${names}`);
  }
  return loadMessageTypes(options).map(({ name, request, reply }) => ({
    ...found[1][name],
    requestSerialize: (message) => encode(request, message),
    responseDeserialize: (bytes) => decode(reply, bytes),
  }));
}

/** Finds a method by its name in the .proto file or in camel case, as the generated types allow. */
export function findMethod(methods: Method[], name: string): Method {
  const method = methods.find(
    ({ path, originalName }) =>
      originalName === name || path.endsWith(`/${name}`),
  );
  if (!method) throw new TypeError(`The service has no method "${name}"`);
  return method;
}

/** A channel that shares its connections with no other. It connects on the first call. */
export function openChannel(
  options: GrpcClientOptions,
  methods: Method[],
): Client {
  const { address, tls = true, maxMessageBytes = 4 * 1024 * 1024 } = options;
  if (!address || /^(https?|grpcs?):\/\/|[@\s]/i.test(address)) {
    throw new Error('address must be host:port, with no scheme or credentials');
  }
  inRange('maxMessageBytes', maxMessageBytes);
  const serverName = typeof tls === 'object' && tls.serverName;
  return new Client(address, credentialsFor(tls), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.max_send_message_length': maxMessageBytes,
    'grpc.max_receive_message_length': maxMessageBytes,
    // By default gRPC waits up to two minutes to reconnect, so calls would fail long after the
    // server is back.
    'grpc.max_reconnect_backoff_ms': 5000,
    // Keepalive pings detect a dead connection. By default, servers hang up on clients that ping
    // more often.
    'grpc.keepalive_time_ms': 300_000,
    'grpc.service_config': JSON.stringify({
      methodConfig: retryConfig(options, methods),
    }),
    // Otherwise a DNS record could replace the retry policy.
    'grpc.service_config_disable_resolution': 1,
    ...(serverName && { 'grpc.ssl_target_name_override': serverName }),
    ...options.channelOptions,
  });
}

function credentialsFor(
  tls: NonNullable<GrpcClientOptions['tls']>,
): ChannelCredentials {
  if (tls === false) return ChannelCredentials.createInsecure();
  const { ca, key, cert } = tls === true ? {} : tls;
  const bytes = (pem?: string | Buffer): Buffer | null =>
    pem === undefined ? null : Buffer.from(pem);
  try {
    // Parse the CA certificate now. Node ignores one that it cannot read, and every call would then
    // fail.
    if (ca !== undefined) new X509Certificate(ca);
    return ChannelCredentials.createSsl(bytes(ca), bytes(key), bytes(cert));
  } catch (error) {
    throw new Error(
      `tls needs PEM contents, with cert and key together (${messageOf(error)})`,
    );
  }
}

function retryConfig(
  { retry = {}, service }: GrpcClientOptions,
  methods: Method[],
): object[] {
  if (retry === false) return [];
  const {
    attempts = 4,
    delayMs = 200,
    maxDelayMs = 5000,
    codes = ['UNAVAILABLE'],
  } = retry;
  if (codes.length === 0 || !codes.every((code) => status[code] > 0)) {
    throw new Error('retry.codes must list status names, such as UNAVAILABLE');
  }
  const retryPolicy = {
    maxAttempts: inRange('retry.attempts', attempts, 2, 5),
    initialBackoff: `${inRange('retry.delayMs', delayMs) / 1000}s`,
    maxBackoff: `${inRange('retry.maxDelayMs', maxDelayMs) / 1000}s`,
    backoffMultiplier: 2,
    retryableStatusCodes: codes,
  };
  // A call that failed with UNAVAILABLE may have taken effect, so retry only the methods that are
  // declared safe to repeat.
  const repeatable = new Set(
    retry.methods?.map((name) => findMethod(methods, name)) ??
      methods.filter(
        ({ options }) => options.idempotency_level !== 'IDEMPOTENCY_UNKNOWN',
      ),
  );
  return [...repeatable].map(({ path }) => ({
    name: [{ service, method: path.split('/').pop() }],
    retryPolicy,
  }));
}
