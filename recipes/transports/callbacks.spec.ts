import { ApolloDriver } from '@nestjs/apollo';
import {
  Catch,
  Controller,
  Injectable,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type CallHandler,
  type CanActivate,
  type NestInterceptor,
} from '@nestjs/common';
import { Args, GraphQLModule, Query, Resolver } from '@nestjs/graphql';
import { MessagePattern, Payload } from '@nestjs/microservices';
import {
  MessageBody,
  SubscribeMessage,
  WebSocketGateway,
} from '@nestjs/websockets';
import { createClient } from 'graphql-ws';
import type { AddressInfo, Server } from 'node:net';
import { from, lastValueFrom, Observable, of } from 'rxjs';
import type { Socket } from 'socket.io';
import { io } from 'socket.io-client';
import request from 'supertest';
import { WebSocket } from 'ws';
import { Database } from '../../src/database/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { createCoreApp } from '../../test/support/core.js';
import { times } from '../../test/support/gate.js';
import {
  openStrangersPool,
  viaPool,
  whoAmI,
} from '../../test/support/own-pool.js';
import { bearer, ProbeModule, tokenOf } from '../support/probe.js';
import { connect } from './tcp.client.js';
import { TcpModule } from './tcp.module.js';

const users = times(8, (n) => `user${n}`);

class Refusal extends Error {}

/** Every stage before the handler notes here whom it ran as. */
const before = new Set<string>();

const strayingGuard: CanActivate = {
  canActivate() {
    before.add(whoAmI());
    return new Promise((done) => viaPool(() => done(true)));
  },
};

const strayingInterceptor: NestInterceptor = {
  intercept(_, next) {
    before.add(whoAmI());
    return new Observable((reply) =>
      viaPool(() =>
        next.handle().subscribe({
          next: (body) => viaPool(() => (reply.next(body), reply.complete())),
          error: (error) => viaPool(() => reply.error(error)),
        }),
      ),
    );
  },
};

@Injectable()
class InTransaction {
  constructor(private readonly database: Database) {}

  intercept(_: unknown, next: CallHandler) {
    return from(this.database.transaction(() => lastValueFrom(next.handle())));
  }
}

@Catch(Refusal)
class WhoFilter {
  catch(_: Refusal, host: ArgumentsHost) {
    const answer = `filter: ${whoAmI()}`;
    if (host.getType() === 'ws') host.getArgByIndex(2)(answer);
    return host.getType() === 'rpc' ? of(answer) : answer;
  }
}

@Injectable({ scope: Scope.REQUEST })
class Handler {
  constructor() {
    before.add(whoAmI());
  }

  answer(what: string) {
    if (what === 'fail') throw new Refusal();
    return whoAmI();
  }
}

const Straying = (): ClassDecorator => (type) => {
  UseGuards(strayingGuard, { ...strayingGuard })(type);
  UseInterceptors(strayingInterceptor, { ...strayingInterceptor })(type);
  UseFilters(WhoFilter)(type);
};
const InOwnTransaction = () =>
  UseInterceptors(InTransaction, {
    intercept: (_, next) =>
      new Observable((reply) => viaPool(() => next.handle().subscribe(reply))),
  } satisfies NestInterceptor);

@Resolver()
@Straying()
class WhoResolver {
  constructor(private readonly handler: Handler) {}

  @Query(() => String)
  who(@Args('what') what: string) {
    return this.handler.answer(what);
  }

  @Query(() => String)
  @InOwnTransaction()
  inside(@Args('what') what: string) {
    return this.handler.answer(what);
  }
}

@WebSocketGateway()
class Middleware {
  handleConnection(client: Socket) {
    client.use((_, next) => viaPool(next));
  }
}

@WebSocketGateway()
@Straying()
class WhoGateway {
  constructor(private readonly handler: Handler) {}

  @SubscribeMessage('who')
  who(@MessageBody() what: string) {
    return this.handler.answer(what);
  }

  @SubscribeMessage('inside')
  @InOwnTransaction()
  inside(@MessageBody() what: string) {
    return this.handler.answer(what);
  }
}

@Controller()
@Straying()
class WhoHandler {
  constructor(private readonly handler: Handler) {}

  @MessagePattern('who')
  who(@Payload() what: string) {
    return this.handler.answer(what);
  }

  @MessagePattern('inside')
  @InOwnTransaction()
  inside(@Payload() what: string) {
    return this.handler.answer(what);
  }
}

const open = closeAfterEach();
let app: TestApp;

beforeAll(async () => {
  app = await createCoreApp({
    imports: [
      ProbeModule,
      TcpModule,
      GraphQLModule.forRoot({
        driver: ApolloDriver,
        autoSchemaFile: true,
        subscriptions: { 'graphql-ws': true },
      }),
    ],
    controllers: [WhoHandler],
    providers: [Handler, WhoResolver, Middleware, WhoGateway],
    configure: (nest) =>
      nest.use((_req: unknown, _res: unknown, next: () => void) =>
        viaPool(next),
      ),
    override: (builder) => builder.overrideProvider('TCP_PORT').useValue(0),
  });
});
afterAll(() => app.close());

type Ask = (user: string, name: string, what: string) => Promise<unknown>;
const queryOf = (name: string, what: string) =>
  `{ answer: ${name}(what: "${what}") }`;

describe.each<[string, Ask]>([
  [
    'GraphQL over HTTP',
    async (user, name, what) => {
      const { body } = await request(app.url)
        .post('/graphql')
        .set(bearer(user))
        .send({ query: queryOf(name, what) });
      return body.data?.answer ?? body;
    },
  ],
  [
    'GraphQL over a socket',
    async (user, name, what) => {
      const client = createClient({
        url: `${app.url.replace('http', 'ws')}/graphql`,
        webSocketImpl: WebSocket,
        connectionParams: bearer(user),
      });
      await open({ close: () => client.dispose() });
      for await (const result of client.iterate({ query: queryOf(name, what) }))
        return result.data?.answer ?? result;
    },
  ],
  [
    'a gateway',
    async (user, name, what) => {
      const auth = { token: tokenOf(user) };
      const socket = io(app.url, {
        auth,
        forceNew: true,
        transports: ['polling'],
      });
      await open({ close: () => void socket.close() });
      return socket.emitWithAck(name, what);
    },
  ],
  [
    'a microservice',
    async (user, name, what) => {
      const server = app.nest.getMicroservices()[0].unwrap<Server>();
      const { port } = server.address() as AddressInfo;
      const client = await open(connect(port, tokenOf(user)));
      return lastValueFrom(client.send(name, what));
    },
  ],
])("%s, straying into callbacks of a stranger's open transaction", (_, ask) => {
  beforeEach(async () => {
    before.clear();
    await open(openStrangersPool(app));
  });
  const asEach = (name: string, what = 'answer') =>
    Promise.all(users.map((user) => ask(user, name, what)));

  it('runs constructors as nobody, and guards, interceptors and the handler as the caller', async () => {
    expect(await asEach('who')).toEqual(users);
    expect([...before].sort()).toEqual(['nobody', ...users]);
  });

  it('runs the exception filter as the caller', async () => {
    expect(await asEach('who', 'fail')).toEqual(
      users.map((user) => `filter: ${user}`),
    );
  });

  it("keeps the handler in an interceptor's own transaction", async () => {
    expect(await asEach('inside')).toEqual(
      users.map((user) => `${user} in a transaction`),
    );
  });
});
