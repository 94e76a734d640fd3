import { Controller, Post, Req, UseInterceptors } from '@nestjs/common';
import { FileInterceptor } from '@nestjs/platform-express';
import { ApiConsumes } from '@nestjs/swagger';
import connectPg from 'connect-pg-simple';
import express, { type Request, type RequestHandler } from 'express';
import session from 'express-session';
import multer, { type StorageEngine } from 'multer';
import passport from 'passport';
import { Strategy } from 'passport-local';
import pg from 'pg';
import request from 'supertest';
import { Authenticator } from '../../src/auth/index.js';
import {
  BackgroundTaskQueue,
  TaskOperations,
} from '../../src/background-task/index.js';
import { Database } from '../../src/database/index.js';
import { CurrentCaller } from '../../src/scope/index.js';
import { createTestDatabase, type TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../../test/support/core.js';
import { times } from '../../test/support/gate.js';
import { ReportTask } from '../transports/report.task.js';
import { SessionLogin } from './session.login.js';

const names = times(30, (n) => `user${n}`);
const isAdmin = (name: string) => /[13579]$/.test(name);

const database = await createTestDatabase();
/** The application's own pool. Its connections are short-lived, so that many requests open one. */
const users = new pg.Pool({
  connectionString: database.url,
  max: 2,
  maxUses: 25,
}).on('error', () => {});

function findUser(
  name: string,
  done: (error: unknown, user?: Express.User) => void,
) {
  users.query(
    'select $1::text as name, $1::text as tenant, $2::text[] as roles',
    [name, isAdmin(name) ? ['admin'] : []],
    (error, found) => done(error, found?.rows[0]),
  );
}
passport.use(new Strategy((name, _password, done) => findUser(name, done)));
passport.serializeUser(({ name }, done) => done(null, name));
passport.deserializeUser(findUser);

/** Stores an upload's record through the same pool. */
const storage: StorageEngine = {
  _handleFile(_, file, done) {
    file.stream
      .resume()
      .on('end', () => users.query('select 1', (error) => done(error, {})));
  },
  _removeFile: (_, __, done) => done(null),
};

@Controller('reports')
class ReportsController {
  constructor(
    private readonly caller: CurrentCaller,
    private readonly queue: BackgroundTaskQueue,
    private readonly database: Database,
  ) {}

  @Post()
  async build(@Req() req: Request) {
    await this.database.pool.query('select pg_sleep(0.01)');
    const { id } = await this.queue.enqueue(ReportTask);
    const { tenant, correlationId } = this.caller;
    const admin = this.caller.hasRole('admin');
    return { id, tenant, correlationId, admin, file: req.file?.originalname };
  }

  @Post('upload')
  @ApiConsumes('multipart/form-data')
  @UseInterceptors(FileInterceptor('file', { storage }))
  upload(@Req() req: Request) {
    return this.build(req);
  }
}

let app: TestApp;
const agents = new Map<string, ReturnType<typeof request.agent>>();

beforeAll(async () => {
  const store = new (connectPg(session))({
    pool: users,
    createTableIfMissing: true,
    pruneSessionInterval: false,
  });
  const options = {
    store,
    secret: 'a secret for tests',
    resave: false,
    saveUninitialized: false,
  };
  app = await createCoreApp({
    controllers: [ReportsController],
    providers: [
      SessionLogin,
      ReportTask,
      { provide: 'SESSION', useValue: options },
    ],
    env: { DATABASE_URL: database.url },
    configure(nest) {
      const welcome: RequestHandler = (_, res) => res.end();
      const report: RequestHandler = async (req, res) =>
        res.json(await nest.get(ReportsController).build(req));
      nest.use(
        express
          .Router()
          .post('/login', passport.authenticate('local'), welcome)
          .post(
            '/admin/upload',
            nest.get(Authenticator).requireRole('admin'),
            multer({ storage }).single('file'),
            report,
          ),
      );
    },
  });
  await Promise.all(
    names.map((username) => {
      const agent = request.agent(app.url).set('X-Request-Id', username);
      agents.set(username, agent);
      return agent
        .post('/login')
        .send({ username, password: 'any' })
        .expect(200);
    }),
  );
});

afterAll(async () => {
  await users.end();
  await app.close();
  await database.drop();
});

it.each([
  ['a route', '/reports'],
  ["an upload through Nest's FileInterceptor", '/reports/upload'],
  ['an upload through multer, behind requireRole', '/admin/upload'],
])('runs %s as its own user, with 30 signed in at once', async (_, path) => {
  const isUpload = path.endsWith('upload');
  async function post(name: string) {
    const sending = agents.get(name)!.post(path);
    if (isUpload) void sending.attach('file', Buffer.alloc(20_000), name);
    const { ok, status, body } = await sending;
    if (!ok) return status;
    const { id, ...seen } = body;
    const { caller } = await app.get(TaskOperations).details(id);
    return {
      ...seen,
      owner: caller.subject,
      ranAs: (await app.queue.waitFor(id)).result,
    };
  }
  const thrice = [...names, ...names, ...names];
  expect(await Promise.all(thrice.map(post))).toEqual(
    thrice.map((name) =>
      path.startsWith('/admin') && !isAdmin(name)
        ? 403
        : {
            tenant: name,
            correlationId: name,
            admin: isAdmin(name),
            file: isUpload ? name : undefined,
            owner: name,
            ranAs: `A report for ${name}`,
          },
    ),
  );
});

it('refuses a request without a session', async () => {
  await request(app.url).post('/reports').expect(401);
});
