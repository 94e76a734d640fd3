import { Server, ServerCredentials } from '@grpc/grpc-js';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { GrpcClient } from './index.js';

// The server echoes bytes, so that it shares no fault with the client's codec.
const server = new Server();
const received: string[] = [];
let reply: Buffer | undefined;
let grpc;

beforeAll(async () => {
  const echo = ({ request }, done) => {
    received.push(request.toString('hex'));
    done(null, reply ?? request);
  };
  const same = (bytes: Buffer) => bytes;
  server.register('/lab.Values/Send', echo, same, same, 'unary');
  const port = await promisify(server.bindAsync.bind(server))(
    '127.0.0.1:0',
    ServerCredentials.createInsecure(),
  );
  grpc = new GrpcClient('Values', {
    address: `127.0.0.1:${port}`,
    tls: false,
    proto: fileURLToPath(new URL('fixtures/values.proto', import.meta.url)),
    service: 'lab.Values',
    channelOptions: { 'grpc.enable_http_proxy': 0 },
  });
});
beforeEach(() => {
  received.length = 0;
  reply = undefined;
});
afterAll(() => {
  grpc.close();
  server.forceShutdown();
});

describe('the key of a map', () => {
  it.each([
    ['byBool', 'false', '3a04 0800'],
    ['byBool', 'true', '3a04 0801'],
    ['byInt64', '12345678', '4207 08cec2f105'],
    ['byInt64', '-1', '420d 08ffffffffffffffffff01'],
    ['byUint64', '18446744073709551615', '4a0d 08ffffffffffffffffff01'],
    ['bySint64', '-2', '5204 0803'],
    ['byFixed64', '9223372036854775808', '5a0b 090000000000000080'],
    ['byInt32', '-1', '620d 08ffffffffffffffffff01'],
    ['byString', '12345678', '6a0c 0a083132333435363738'],
  ])(
    'keeps its value in %s, as %s, both ways and at any depth',
    async (field, key, bytes) => {
      const sample = { [field]: { [key]: 7 } };
      expect((await grpc.call('Send', sample))[field]).toEqual({ [key]: 7 });
      expect(received).toEqual([`${bytes.replace(' ', '')}1007`]);
      expect(await grpc.call('Send', { parts: [sample] })).toMatchObject({
        parts: [sample],
      });
    },
  );
});

describe('a reply', () => {
  it('has an empty message where the entry of a map leaves its value out', async () => {
    reply = Buffer.from('b201030a0161', 'hex');
    expect((await grpc.call('Send', {})).byName).toMatchObject({
      a: { title: '' },
    });
  });

  it('can be sent back as it is', async () => {
    const first = await grpc.call('Send', {
      card: 'a',
      rank: 0,
      details: { fields: { a: { numberValue: 1 } } },
      extra: { '@type': 'types/lab.Sample', count: 1 },
    });
    expect(await grpc.call('Send', first)).toEqual(first);
  });
});

describe('a request', () => {
  it('sends only the fields that it was given, also from a class', async () => {
    class Row {
      other = 'not in the message';
      get count() {
        return 1;
      }
    }
    await grpc.call('Send', {});
    await grpc.call('Send', new Row());
    expect(received).toEqual(['', '1001']);
  });
});

describe('a value', () => {
  it.each([['+/8='], ['-_8'], [new Uint8Array([251, 255])], [[251, 255]]])(
    'for bytes may be %j',
    async (data) => {
      expect((await grpc.call('Send', { data })).data.toString('hex')).toBe(
        'fbff',
      );
    },
  );

  it('at the edge of its field arrives unchanged', async () => {
    const sample = {
      cents: '-9223372036854775808',
      count: 2 ** 32 - 1,
      ratio: -Infinity,
      color: 'GREEN',
      paid: true,
      title: '😀',
      at: { seconds: '1', nanos: 2 },
    };
    expect(await grpc.call('Send', sample)).toMatchObject(sample);
  });

  it.each([
    ...['1,000', '12.50', '', 19.99 * 100, 2 ** 60, '9223372036854775808'].map(
      (cents) => [{ cents }, 'cents must be a whole number'] as const,
    ),
    [{ parts: [{ count: -1 }] }, 'parts.count must be a whole number'],
    [{ extra: { '@type': 'types/lab.Sample', count: 2 ** 32 } }, 'extra.count'],
    [{ ratio: 1e39 }, 'ratio must be a number that fits float'],
    [{ ratio: '1,5' }, 'ratio must be a number'],
    [{ color: 'BLUE' }, 'color must be a value of Color'],
    [{ byInt32: { 3e9: 1 } }, 'a key of byInt32'],
    [{ byBool: { yes: 1 } }, 'a key of byBool'],
    [{ byString: { a: 0.5 } }, 'byString must be a whole number'],
    [{ paid: 'false' }, 'paid must be true or false'],
    [{ title: { en: 'a' } }, 'title must be well-formed text'],
    [{ title: '😀'.slice(0, 1) }, 'title must be well-formed text'],
    [{ at: new Date(1) }, 'at must be the fields of Timestamp'],
    [{ parts: 'none' }, 'parts must be an array'],
    [{ parts: [new Map()] }, 'parts must be the fields of Sample'],
    [Promise.resolve({}), 'the request must be the fields of Sample'],
    [{ byString: new Set('a') }, 'byString must be a plain object'],
    [{ byString: { '\ud800': 1 } }, 'a key of byString'],
    [{ title: new Date(1) }, 'title must be well-formed text'],
    [{ title: ['a', 'b'] }, 'title must be well-formed text'],
    [{ title: () => 'a' }, 'title must be well-formed text'],
    [{ tags: ['a', null] }, 'tags must not hold null'],
    [{ tags: Array(1) }, 'tags must not hold null'],
    [{ data: new ArrayBuffer(1) }, 'data must be a Buffer'],
    [{ data: new Uint16Array([300]) }, 'data must be a Buffer'],
    [{ data: 'hi' }, 'data must be a Buffer'],
    [{ card: 'a', iban: 'b' }, 'payment takes one field, not card and iban'],
    [{ by_name: { a: {} } }, 'by_name must be written byName'],
    [{ extra: { typeUrl: 'a' } }, 'extra.typeUrl must be written type_url'],
    [{ details: { a: 1 } }, 'details must be the fields of Struct'],
  ])("that does not fit is the caller's fault: %j", async (sample, cause) => {
    const refusal = {
      code: 'INVALID_ARGUMENT',
      retryable: false,
      details: expect.stringContaining(cause),
    };
    await expect(grpc.call('Send', sample)).rejects.toMatchObject(refusal);
    await expect(grpc.stream('Watch', sample).next()).rejects.toMatchObject(
      refusal,
    );
    expect(received).toEqual([]);
  });
});
