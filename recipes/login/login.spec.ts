import { Controller, Injectable, Post } from '@nestjs/common';
import { JwtModule, JwtService } from '@nestjs/jwt';
import { PassportStrategy } from '@nestjs/passport';
import { ExtractJwt, Strategy } from 'passport-jwt';
import request from 'supertest';
import {
  AcceptsTask,
  BackgroundTaskQueue,
} from '../../src/background-task/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../../test/support/core.js';
import { ReportTask } from '../transports/report.task.js';
import { JwtLogin } from './jwt.login.js';
import { PassportLogin } from './passport.login.js';

const secret = 'a secret for tests';
const jwt = new JwtService({ secret });

@Injectable()
class TeamStrategy extends PassportStrategy(Strategy) {
  constructor() {
    super({
      jwtFromRequest: ExtractJwt.fromAuthHeaderAsBearerToken(),
      secretOrKey: secret,
    });
  }

  validate({ sub, roles = [] }: { sub: string; roles?: string[] }) {
    return { id: Number(sub), roles };
  }
}

@Controller('reports')
class ReportsController {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Post()
  @AcceptsTask()
  build() {
    return this.queue.enqueue(ReportTask);
  }
}

describe.each([
  ['@nestjs/jwt', [JwtLogin]],
  ['@nestjs/passport', [PassportLogin, TeamStrategy]],
])('a login with %s', (_, providers) => {
  let app: TestApp;
  const get = (path: string, token: string) =>
    request(app.url).get(path).auth(token, { type: 'bearer' });
  beforeAll(async () => {
    app = await createCoreApp({
      imports: [JwtModule.register({ secret })],
      controllers: [ReportsController],
      providers: [ReportTask, ...providers],
      env: { API_KEYS: 'ops:admin:ops-key' },
    });
  });
  afterAll(() => app.close());

  it('shows a user their own task, and no other user', async () => {
    const token = jwt.sign({ sub: '7' });
    const { body, headers } = await request(app.url)
      .post('/reports')
      .auth(token, { type: 'bearer' })
      .expect(202);
    await app.queue.waitFor(body.id);
    await get(headers.location, token).expect(200, /A report for 7/);
    await get(headers.location, jwt.sign({ sub: '8' })).expect(404);
  });

  it('takes roles from the token, and leaves API keys working', async () => {
    await get('/v1/tasks', jwt.sign({ sub: '7' })).expect(403);
    await get('/v1/tasks', jwt.sign({ sub: '7', roles: ['admin'] })).expect(
      200,
    );
    await get('/v1/tasks', 'ops-key').expect(200);
  });

  it('refuses a missing, an expired and a foreign token', async () => {
    await request(app.url).get('/v1/tasks').expect(401);
    await get('/v1/tasks', jwt.sign({ sub: '7' }, { expiresIn: -1 })).expect(
      401,
    );
    await get('/v1/tasks', jwt.sign({ sub: '7' }, { secret: 'other' })).expect(
      401,
    );
  });
});
