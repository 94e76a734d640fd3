import {
  BadRequestException,
  Catch,
  Controller,
  Get,
  Inject,
  Injectable,
  Module,
  Post,
  Query,
  Req,
  Scope,
  UseFilters,
  UseGuards,
  UseInterceptors,
  type ArgumentsHost,
  type CanActivate,
  type ExecutionContext,
  type MiddlewareConsumer,
  type NestInterceptor,
  type PipeTransform,
} from '@nestjs/common';
import { REQUEST } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import express, {
  type ErrorRequestHandler,
  type Request,
  type RequestHandler,
} from 'express';
import { Agent } from 'node:http';
import { from, lastValueFrom, map, Observable } from 'rxjs';
import request from 'supertest';
import { Authenticator, AuthStrategy } from '../../src/auth/index.js';
import {
  BackgroundTaskQueue,
  TaskOperations,
} from '../../src/background-task/index.js';
import { Database } from '../../src/database/index.js';
import {
  ambient,
  AppSetup,
  CurrentCaller,
  ScopeRunner,
} from '../../src/scope/index.js';
import { Once, script } from '../fixtures/scripted.module.js';
import { closeAfterEach } from '../support/cleanup.js';
import { times } from '../support/gate.js';
import {
  afterPool,
  openPool,
  openStrangersPool,
  viaPool,
  whoAmI,
} from '../support/own-pool.js';
import { useTaskApp } from '../tasks/task-app.js';

const users = times(20, (n) => `user${n}`);
const isAdmin = (user: string) => /[13579]$/.test(user);

/** What each stage of a request has seen: the request's id, its caller and any transaction. */
const trails = new WeakMap<Request, Record<string, string>>();
const here = () => `${ambient().scope?.caller.correlationId} as ${whoAmI()}`;
function note(req: Request, stage: string) {
  trails.set(req, { ...trails.get(req), [stage]: here() });
  return trails.get(req);
}
const requestOf = (host: ArgumentsHost) => host.getArgByIndex<Request>(0);

const straying =
  (stage: string): RequestHandler =>
  (req, _, next) => {
    note(req, stage);
    viaPool(next);
  };

const strayingGuard = (stage: string): CanActivate => ({
  canActivate(context) {
    note(requestOf(context), stage);
    return new Observable((verdict) =>
      viaPool(() => (verdict.next(true), verdict.complete())),
    );
  },
});

/** It both goes on and answers from a callback. */
const strayingInterceptor = (stage: string): NestInterceptor => ({
  intercept(context, next) {
    note(requestOf(context), stage);
    return new Observable((reply) =>
      viaPool(() =>
        next.handle().subscribe({
          next: (body) => viaPool(() => (reply.next(body), reply.complete())),
          error: (error) => viaPool(() => reply.error(error)),
        }),
      ),
    );
  },
});

const onTheWayBack: NestInterceptor = {
  intercept: (_, next) =>
    next.handle().pipe(map((body) => ({ ...body, back: here() }))),
};

const strayingPipe: PipeTransform = {
  transform: (seen = []) => {
    const all = [...seen, here()];
    return new Promise((done) => viaPool(() => done(all)));
  },
};

@Catch(BadRequestException)
class TrailFilter {
  catch(_: unknown, host: ArgumentsHost) {
    const req = requestOf(host);
    req.res?.json(note(req, 'filter'));
  }
}

@AuthStrategy()
class HeaderLogin {
  identify(req: Request) {
    const subject = req.get('X-User') ?? '';
    const roles = isAdmin(subject) ? ['admin'] : [];
    return new Promise<{ subject: string; roles: string[] } | undefined>(
      (done) => viaPool(() => done(subject ? { subject, roles } : undefined)),
    );
  }
}

@Injectable({ scope: Scope.REQUEST })
class ScopedMiddleware {
  constructor(@Inject(REQUEST) req: Request) {
    note(req, "middleware's constructor");
  }

  use(...given: Parameters<RequestHandler>) {
    straying('Nest middleware')(...given);
  }
}

@Controller('trail')
@UseGuards(strayingGuard('first guard'), strayingGuard('second guard'))
@UseInterceptors(
  onTheWayBack,
  strayingInterceptor('first interceptor'),
  strayingInterceptor('second interceptor'),
)
@UseFilters(TrailFilter)
class TrailController {
  constructor(
    @Inject(REQUEST) req: Request,
    private readonly caller: CurrentCaller,
    private readonly queue: BackgroundTaskQueue,
  ) {
    note(req, 'constructor');
  }

  @Get()
  read(
    @Req() req: Request,
    @Query('none', strayingPipe, strayingPipe) [, pipe]: string[],
  ) {
    return { ...note(req, 'handler'), pipe };
  }

  @Get('fails')
  fails() {
    throw new BadRequestException();
  }

  @Post()
  async enqueue() {
    const { id } = await this.queue.enqueue(Once, script());
    return { id, admin: this.caller.hasRole('admin') };
  }
}

@Injectable()
class InTransaction implements NestInterceptor {
  constructor(private readonly database: Database) {}

  intercept(_: ExecutionContext, next: { handle(): Observable<unknown> }) {
    return from(this.database.transaction(() => lastValueFrom(next.handle())));
  }
}

@Injectable()
class Impersonating implements NestInterceptor {
  constructor(private readonly scopes: ScopeRunner) {}

  intercept(_: ExecutionContext, next: { handle(): Observable<unknown> }) {
    const caller = { subject: 'customer', roles: [], correlationId: 'own' };
    const rest = () => lastValueFrom(next.handle());
    return from(this.scopes.run(Database, rest, { caller }));
  }
}

@Injectable()
class TransactionMiddleware {
  constructor(private readonly database: Database) {}

  use(req: Request, _: unknown, next: () => void) {
    const untilClosed = () =>
      new Promise((done) => (req.res?.once('close', done), next()));
    void this.database.transaction(untilClosed);
  }
}

/** The pool's connection is opened inside a scope or a transaction, which has ended when `next` is called. */
@Injectable()
class DetourMiddleware {
  constructor(
    private readonly database: Database,
    private readonly runner: ScopeRunner,
  ) {}

  async use(req: Request, _: unknown, next: () => void) {
    const caller = { subject: 'system', roles: [], correlationId: 'system' };
    await (req.query.through === 'scope'
      ? this.runner.run(Database, afterPool, { caller })
      : this.database.transaction(afterPool));
    viaPool(next);
  }
}

@Controller('kept')
class KeptController {
  @Get('detour')
  detour() {
    return { who: whoAmI() };
  }

  @Get('interceptor')
  @UseInterceptors(InTransaction, strayingInterceptor('inner'))
  interceptor() {
    return { who: whoAmI() };
  }

  @Get('middleware')
  middleware() {
    return { who: whoAmI() };
  }

  @Get('scope')
  @UseInterceptors(Impersonating, strayingInterceptor('inner'))
  scope() {
    return { who: whoAmI() };
  }
}

@AppSetup()
class Setup {
  constructor(private readonly authenticator: Authenticator) {}

  setUp(app: NestExpressApplication) {
    app.use(straying('first set-up'), straying('second set-up'));
    const answer: RequestHandler = (req, res) => res.json(note(req, 'handler'));
    const failing: RequestHandler = (_req, _res, next) =>
      viaPool(() => next(new Error('no')));
    const passOn: ErrorRequestHandler = (error, req, _, next) => {
      note(req, 'first error handler');
      viaPool(() => next(error));
    };
    const recover: ErrorRequestHandler = (_error, req, res, _next) =>
      res.json(note(req, 'second error handler'));
    const router = express
      .Router()
      .param('id', (req, _, next) => (note(req, 'param'), viaPool(next)))
      .get('/fails', failing, passOn, recover)
      .get('/:id', straying('route middleware'), answer);
    app.use('/admin', this.authenticator.requireRole('admin'), router);
  }
}

@Module({
  controllers: [TrailController, KeptController],
})
class TrailModule {
  configure(consumer: MiddlewareConsumer) {
    consumer.apply(ScopedMiddleware).forRoutes(TrailController);
    consumer
      .apply(TransactionMiddleware, straying('after the transaction'))
      .forRoutes('kept/middleware');
    consumer.apply(DetourMiddleware).forRoutes('kept/detour');
  }
}

const t = useTaskApp('PostgreSQL', {
  imports: [TrailModule],
  providers: [HeaderLogin, Setup],
  configure: (app) => app.use(straying('app.use')),
});

describe.each([
  ['other requests', openPool],
  ["a stranger's open transaction", openStrangersPool],
])('A request that strays into callbacks opened by %s', (_, openOwnPool) => {
  const open = closeAfterEach();
  let agent: Agent;
  beforeEach(async () => {
    await open(openOwnPool(t.app));
    // Few sockets, so that each carries the requests of many users.
    agent = new Agent({ keepAlive: true, maxSockets: 6 });
    await open({ close: () => agent.destroy() });
  });

  const asEach = (path: string, method: 'get' | 'post' = 'get') =>
    Promise.all(
      users.map((user) =>
        request(t.app.url)
          [method](path)
          .agent(agent)
          .set({ 'X-User': user, 'X-Request-Id': user }),
      ),
    );
  const bodiesOf = async (path: string) =>
    (await asEach(path)).map(({ body }) => body);
  const trail = (user: string, unsigned: string[], signed: string[]) =>
    Object.fromEntries([
      ...unsigned.map((stage) => [stage, `${user} as nobody`]),
      ...signed.map((stage) => [stage, `${user} as ${user}`]),
    ]);
  const SET_UP = ['first set-up', 'second set-up'];
  const BEFORE_GUARDS = [
    ...SET_UP,
    'app.use',
    "middleware's constructor",
    'Nest middleware',
    'constructor',
  ];
  const ENHANCERS = [
    'first guard',
    'second guard',
    'first interceptor',
    'second interceptor',
  ];

  it('is itself in every middleware, constructor, guard, interceptor, pipe and handler', async () => {
    expect(await bodiesOf('/trail')).toEqual(
      users.map((user) =>
        trail(user, BEFORE_GUARDS, [...ENHANCERS, 'pipe', 'handler', 'back']),
      ),
    );
  });

  it('is itself in an exception filter', async () => {
    expect(await bodiesOf('/trail/fails')).toEqual(
      users.map((user) => trail(user, BEFORE_GUARDS, [...ENHANCERS, 'filter'])),
    );
  });

  it('has its own roles, and stores its task as its own caller', async () => {
    const seen = [];
    for (const { body } of await asEach('/trail', 'post')) {
      const { caller } = await t.app.get(TaskOperations).details(body.id);
      seen.push([caller.subject, body.admin]);
    }
    expect(seen).toEqual(users.map((user) => [user, isAdmin(user)]));
  });

  it.each([
    ['7', ['param', 'route middleware', 'handler']],
    ['fails', ['first error handler', 'second error handler']],
  ])(
    'is itself in an Express router behind requireRole: /%s',
    async (path, stages) => {
      const replies = await asEach(`/admin/${path}`);
      expect(
        replies.map(({ ok, status, body }) => (ok ? body : status)),
      ).toEqual(
        users.map((user) =>
          isAdmin(user) ? trail(user, SET_UP, stages) : 403,
        ),
      );
    },
  );

  it.each(['interceptor', 'middleware'])(
    'stays in the transaction that an earlier %s has opened for it',
    async (opener) => {
      expect(await bodiesOf(`/kept/${opener}`)).toEqual(
        users.map((user) => ({ who: `${user} in a transaction` })),
      );
    },
  );

  it('stays in the scope that an earlier interceptor has opened for it', async () => {
    expect(await bodiesOf('/kept/scope')).toEqual(
      users.map(() => ({ who: 'customer' })),
    );
  });
});

describe('A request that strays into a callback of its own', () => {
  const open = closeAfterEach();

  it.each(['scope', 'transaction'])(
    'does not go on in a %s that it has left',
    async (through) => {
      await open(openPool(t.app, 1));
      const { body } = await request(t.app.url)
        .get('/kept/detour')
        .query({ through })
        .set('X-User', 'user0');
      expect(body).toEqual({ who: 'user0' });
    },
  );
});
