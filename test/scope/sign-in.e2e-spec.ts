import { Controller, Get, UseGuards, type CanActivate } from '@nestjs/common';
import type { Request, RequestHandler } from 'express';
import { AsyncResource } from 'node:async_hooks';
import request from 'supertest';
import { DatabaseModule } from '../../src/database/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import { createTestApp, type TestApp } from '../../src/testing/index.js';
import { closeAfterEach } from '../support/cleanup.js';
import { times } from '../support/gate.js';
import {
  afterPool,
  openPool,
  openStrangersPool,
  viaPool,
  whoAmI,
} from '../support/own-pool.js';

/** The first is anonymous, so that it would keep any identity that was written into its scope. */
const users = ['nobody', ...times(11, (n) => `user${n}`)];

/** A library with no socket: the first caller's timer runs all callbacks, once everybody has called. */
function batcher(order: 'first come' | 'last come') {
  const waiting: (() => void)[] = [];
  return (done: () => void) => {
    if (waiting.push(done) > 1) return;
    const timer = setInterval(() => {
      if (waiting.length < users.length) return;
      clearInterval(timer);
      const all = waiting.splice(0);
      for (const each of order === 'first come' ? all : all.reverse()) each();
    }, 1);
  };
}

type Login = (signIn: () => void, done: () => void) => void;
let login: Login;

function run(req: Request, done: () => void) {
  const subject = req.get('X-User');
  login(() => {
    if (subject !== 'nobody')
      new CurrentCaller().authenticate({ subject, roles: [] });
  }, done);
}

const middleware: RequestHandler = (req, _, next) => run(req, next);
const guard: CanActivate = {
  canActivate: (context) =>
    new Promise((done) => run(context.getArgByIndex(0), () => done(true))),
};

@Controller()
class WhoController {
  @Get('middleware')
  async middleware() {
    await afterPool();
    return whoAmI();
  }

  @Get('guard')
  @UseGuards(guard)
  guard() {
    return this.middleware();
  }
}

const open = closeAfterEach();
let app: TestApp;
let logged: string[];
beforeAll(async () => {
  app = await createTestApp({
    imports: [DatabaseModule.forRoot({})],
    controllers: [WhoController],
    configure(nest) {
      const error = (message: unknown) => void logged.push(String(message));
      nest.useLogger({ log() {}, warn() {}, error });
      nest.use(
        '/middleware',
        (_req: Request, _res: unknown, next: () => void) => viaPool(next),
      );
      nest.use('/middleware', middleware);
    },
  });
});
beforeEach(() => void (logged = []));
afterAll(() => app.close());

/** Whom each user's request ran as, or 'refused'. */
function outcomesAt(place: string) {
  return Promise.all(
    users.map(async (user) => {
      const reply = await request(app.url).get(`/${place}`).set('X-User', user);
      return reply.status === 500 ? 'refused' : reply.text;
    }),
  );
}

describe.each(['middleware', 'guard'])('authenticate in a %s', (place) => {
  describe.each([
    ['other requests', openPool],
    ['a stranger', openStrangersPool],
  ])('with a pool that was opened by %s', (_, openOwnPool) => {
    beforeEach(() => open(openOwnPool(app)));

    it.each<[string, Login]>([
      ['at once', (signIn, done) => (signIn(), viaPool(done))],
      [
        'after an await',
        (signIn, done) => void afterPool().then(signIn).then(done),
      ],
      [
        'in a callback that is wrapped in AsyncResource.bind',
        (signIn, done) => viaPool(AsyncResource.bind(() => (signIn(), done()))),
      ],
      [
        'in a timer of its own',
        (signIn, done) => setImmediate(() => (signIn(), done())),
      ],
      [
        'after another user, as an admin who acts for a customer does',
        (signIn, done) =>
          void afterPool().then(() => {
            new CurrentCaller().authenticate({ subject: 'nobody', roles: [] });
            signIn();
            done();
          }),
      ],
    ])('signs its own request in %s', async (_, how) => {
      login = how;
      expect(await outcomesAt(place)).toEqual(users);
      expect(logged).toEqual([]);
    });

    it("fails its request by name in the pool's callback, and touches no other", async () => {
      login = (signIn, done) =>
        viaPool(() => viaPool(() => (signIn(), done())));
      expect(await outcomesAt(place)).toEqual(
        users.map((user) => (user === 'nobody' ? user : 'refused')),
      );
      expect(logged[0]).toContain('AsyncResource.bind');
    });

    it("signs nobody in from the pool's callback when it goes on only later", async () => {
      login = (signIn, done) => viaPool(() => (signIn(), viaPool(done)));
      expect(await outcomesAt(place)).toEqual(users.map(() => 'nobody'));
      expect(logged).toHaveLength(users.length - 1);
    });
  });
});

it.each([
  ['middleware', 'first come'],
  ['middleware', 'last come'],
  ['guard', 'first come'],
  ['guard', 'last come'],
] as const)(
  'lets no request run as another user when a %s signs in from a shared timer, %s first',
  async (place, order) => {
    await open(openPool(app));
    const viaTimer = batcher(order);
    login = (signIn, done) => viaTimer(() => (signIn(), done()));
    const outcomes = await outcomesAt(place);
    expect(outcomes).toContain('refused');
    expect(
      outcomes.filter((who, n) => who !== 'refused' && who !== users[n]),
    ).toEqual([]);
  },
);

it('throws outside any scope', async () => {
  await Promise.resolve();
  expect(() => new CurrentCaller().authenticate({ roles: [] })).toThrow(
    'no scope',
  );
});
