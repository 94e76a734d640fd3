import { ApolloDriver } from '@nestjs/apollo';
import {
  Field,
  GraphQLModule,
  Int,
  ObjectType,
  Parent,
  Query,
  ResolveField,
  Resolver,
  Subscription,
} from '@nestjs/graphql';
import { createClient } from 'graphql-ws';
import { setTimeout as delay } from 'node:timers/promises';
import request from 'supertest';
import { WebSocket } from 'ws';
import { AuthStrategy, Public, Roles } from '../../src/auth/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { createCoreApp } from '../../test/support/core.js';
import {
  allDisposed,
  bearer,
  ProbeModule,
  Resource,
} from '../support/probe.js';
import { GraphqlModule } from './graphql.module.js';

@ObjectType()
class Note {
  @Field()
  author: string;

  /** No resolver of Nest's runs while this is pending. */
  @Field(() => Note)
  later?: () => Promise<Note>;
}

@Resolver(() => Note)
class NotesResolver {
  constructor(
    private readonly caller: CurrentCaller,
    private readonly resource: Resource,
  ) {}

  @Query(() => Note)
  note(): Note {
    const note = { author: `${this.caller.subject}` };
    return { ...note, later: () => delay(20, note) };
  }

  @Query(() => String, { nullable: true })
  @Public()
  visitor() {
    return this.caller.subject;
  }

  @ResolveField(() => String)
  reader(@Parent() _note: Note) {
    return this.caller.subject;
  }

  @ResolveField(() => Int)
  resourceId() {
    return this.resource.use();
  }
}

@Resolver(() => Note)
class SecretsResolver {
  @ResolveField(() => String, { nullable: true })
  @Roles('admin')
  secret() {
    return 'secret';
  }
}

@Resolver()
class FeedResolver {
  constructor(private readonly caller: CurrentCaller) {}

  @Subscription(() => Note)
  async *feed() {
    for (const n of [1, 2])
      yield { feed: { author: `${this.caller.subject}${n}` } };
  }
}

const open = closeAfterEach();
let app: TestApp;

async function overHttp(query: string, headers = {}) {
  const reply = await request(app.url)
    .post('/graphql')
    .set(headers)
    .send({ query });
  return reply.body;
}

/** Every result of an operation, on a socket that stays open until the test ends. */
async function resultsOf(query: string, connectionParams = {}) {
  const url = `${app.url.replace('http', 'ws')}/graphql`;
  const client = createClient({
    url,
    webSocketImpl: WebSocket,
    connectionParams,
    lazy: false,
  });
  await open({ close: () => client.dispose() });
  const results = [];
  for await (const result of client.iterate({ query })) results.push(result);
  return results;
}

const overSocket = async (query: string, params = {}) =>
  (await resultsOf(query, params))[0];

describe('the recipe', () => {
  beforeAll(async () => {
    app = await createCoreApp({
      imports: [ProbeModule, GraphqlModule],
      providers: [NotesResolver, SecretsResolver, FeedResolver],
    });
  });
  afterEach(allDisposed);
  afterAll(() => app.close());

  describe.each([
    ['HTTP', overHttp],
    ['a socket', overSocket],
  ])('over %s', (_, send) => {
    it('is closed with a reason, unless public', async () => {
      expect(await send('{ about }')).toEqual({ data: { about: 'Reports' } });
      expect((await send('{ note { author } }')).errors).toMatchObject([
        {
          message: 'The credentials are missing or wrong.',
          extensions: { code: 'UNAUTHENTICATED' },
        },
      ]);
      expect(await allDisposed()).toBe(1);
    });

    it('enqueues as the caller', async () => {
      const { data } = await send('mutation { buildReport }', bearer('ann'));
      expect(await app.queue.waitFor(data.buildReport)).toMatchObject({
        result: 'A report for ann',
      });
    });

    it('gives fields the caller, and keeps a public one anonymous', async () => {
      const { data } = await send(
        '{ note { author reader } visitor }',
        bearer('ann'),
      );
      expect(data).toEqual({
        note: { author: 'ann', reader: 'ann' },
        visitor: null,
      });
    });

    it('checks the roles of a field', async () => {
      const query = '{ note { secret } }';
      expect((await send(query, bearer('ann'))).errors).toMatchObject([
        { message: 'This needs the role "admin".' },
      ]);
      expect(await send(query, bearer('ops', 'admin'))).toEqual({
        data: { note: { secret: 'secret' } },
      });
    });

    it('gives no field a disposed provider', async () => {
      const { data } = await send(
        '{ note { a: resourceId b: resourceId later { resourceId } } }',
        bearer('ann'),
      );
      const resourceId = send === overHttp ? 1 : expect.any(Number);
      expect(data.note).toEqual({ a: 1, b: 1, later: { resourceId } });
    });
  });

  it('runs a subscription and its fields as the caller', async () => {
    const query = 'subscription { feed { author reader } }';
    expect(await resultsOf(query, bearer('ann'))).toEqual([
      { data: { feed: { author: 'ann1', reader: 'ann' } } },
      { data: { feed: { author: 'ann2', reader: 'ann' } } },
    ]);
    expect(await allDisposed()).toBeGreaterThan(0);
    expect(await resultsOf(query)).toMatchObject([
      { errors: [{ message: 'The credentials are missing or wrong.' }] },
    ]);
  });
});

it('signs in each operation of a socket that has one context for all', async () => {
  const sessions = ['ann'];
  @AuthStrategy()
  class OneTimeLogin {
    identify() {
      const subject = sessions.pop();
      return subject ? { subject, roles: [] } : undefined;
    }
  }
  app = await open(
    createCoreApp({
      imports: [
        GraphQLModule.forRoot({
          driver: ApolloDriver,
          autoSchemaFile: true,
          fieldResolverEnhancers: ['guards'],
          subscriptions: { 'graphql-ws': { context: (own: object) => own } },
        }),
      ],
      providers: [OneTimeLogin, NotesResolver, Resource],
    }),
  );
  const url = `${app.url.replace('http', 'ws')}/graphql`;
  const client = createClient({ url, webSocketImpl: WebSocket, lazy: false });
  await open({ close: () => client.dispose() });
  const ask = async () =>
    (await client.iterate({ query: '{ note { reader } }' }).next()).value;

  expect(await ask()).toEqual({ data: { note: { reader: 'ann' } } });
  expect((await ask()).errors).toMatchObject([
    { message: 'The credentials are missing or wrong.' },
  ]);
  await allDisposed();
});

describe('without guards on fields', () => {
  const imports = () => [
    ProbeModule,
    GraphQLModule.forRoot({
      driver: ApolloDriver,
      autoSchemaFile: true,
      subscriptions: { 'graphql-ws': true },
    }),
  ];

  it('still gives them the caller and a scope', async () => {
    app = await open(
      createCoreApp({ imports: imports(), providers: [NotesResolver] }),
    );
    for (const send of [overHttp, overSocket]) {
      expect(await send('{ note { reader } }', bearer('ann'))).toEqual({
        data: { note: { reader: 'ann' } },
      });
      expect(await allDisposed()).toBe(1);
    }
  });

  it('does not start with @Roles() on one', async () => {
    await expect(
      createCoreApp({
        imports: imports(),
        providers: [NotesResolver, SecretsResolver],
      }),
    ).rejects.toThrow(/SecretsResolver\.secret.*fieldResolverEnhancers/);
  });
});
