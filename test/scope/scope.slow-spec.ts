import {
  Controller,
  Get,
  Inject,
  Injectable,
  Module,
  Post,
  Scope,
} from '@nestjs/common';
import { ContextIdFactory, ModuleRef, REQUEST } from '@nestjs/core';
import { sql } from 'kysely';
import { request as httpRequest } from 'node:http';
import request from 'supertest';
import {
  BackgroundTaskQueue,
  Task,
  type TaskContext,
  type TaskRequest,
} from '../../src/background-task/index.js';
import { UnitOfWork } from '../../src/database/index.js';
import { CurrentCaller, ScopeRunner } from '../../src/scope/index.js';
import { eventually } from '../../src/testing/index.js';
import {
  Once,
  script,
  Scripted,
  scriptedTask,
  Thrice,
} from '../fixtures/scripted.module.js';
import { createStores, describeOnBackends } from '../support/backends.js';
import { closeAfterEach } from '../support/cleanup.js';
import { aborted, gate, never, times } from '../support/gate.js';
import { as, createTaskApp, rawQueue, useTaskApp } from '../tasks/task-app.js';

let disposed: string[];
let failIn: string | undefined;
let during: (subject: Handler | ProbeController, task?: TaskContext) => unknown;
beforeEach(() => {
  disposed = [];
  failIn = undefined;
  during = () => {};
});

@Injectable({ scope: Scope.REQUEST })
class Session {
  constructor(@Inject(REQUEST) readonly request: object) {}

  async [Symbol.asyncDispose]() {
    await Promise.resolve();
    disposed.push('session');
  }
}

/** Scoped only through its dependency. */
@Injectable()
class Repository {
  constructor(readonly session: Session) {}

  [Symbol.dispose]() {
    disposed.push('repository');
    if (failIn === 'disposer') throw new Error('Cannot dispose');
  }
}

@Injectable()
class Singleton {
  [Symbol.dispose]() {
    disposed.push('singleton');
  }
}

@Injectable({ scope: Scope.TRANSIENT })
class Transient {
  [Symbol.dispose]() {
    disposed.push('transient');
  }
}

@Injectable({ scope: Scope.REQUEST })
class OnDemand {
  [Symbol.dispose]() {
    disposed.push('on demand');
  }
}

@Injectable()
class Service {
  constructor(readonly repository: Repository) {
    if (failIn === 'constructor') throw new Error('Cannot construct');
  }
}

const providers = [
  Session,
  Repository,
  Singleton,
  Transient,
  OnDemand,
  Service,
  {
    provide: 'made',
    inject: [Repository],
    useFactory: async () => {
      await new Promise(setImmediate); // still under way when a sibling's constructor throws
      return { [Symbol.dispose]: () => disposed.push('made') };
    },
  },
  { provide: 'alias', useExisting: Session },
  {
    provide: 'borrowed',
    scope: Scope.REQUEST,
    inject: [Singleton],
    useFactory: (singleton: Singleton) => singleton,
  },
];

@Module({ providers, exports: providers })
class OtherModule {}

@Injectable()
class Handler {
  constructor(
    readonly session: Session,
    readonly service: Service,
    readonly unitOfWork: UnitOfWork,
    @Inject('made') readonly made: object,
    @Inject('alias') readonly alias: object,
    @Inject('borrowed') readonly borrowed: object,
  ) {}
}

@Task({ name: 'probe', attempts: 1, timeoutMs: 60_000 })
class ProbeTask {
  constructor(readonly handler: Handler) {}

  async run(_payload: undefined, task: TaskContext) {
    await during(this.handler, task);
  }
}

@Task({ name: 'hasty.probe', attempts: 1, timeoutMs: 200 })
class HastyProbeTask extends ProbeTask {}

@Controller('probe')
class ProbeController {
  constructor(
    readonly handler: Handler,
    readonly queue: BackgroundTaskQueue,
  ) {}

  @Get()
  async read() {
    await during(this);
  }

  @Post()
  async write() {
    await during(this);
  }
}

@Module({
  imports: [OtherModule],
  controllers: [ProbeController],
  providers: [Handler, ProbeTask, HastyProbeTask],
})
class ProbeModule {}

const DEPENDENTS_FIRST = ['made', 'repository', 'session'];

describe('The scope of a request', () => {
  const t = useTaskApp('PostgreSQL', { imports: [ProbeModule] });

  it.each([
    [undefined, 200],
    ['disposer', 200],
    ['constructor', 500],
  ])(
    'is disposed, dependents first, with a failing %s',
    async (where, status) => {
      failIn = where;
      await request(t.app.server).get('/probe').expect(status);
      await eventually(() => expect(disposed).toEqual(DEPENDENTS_FIRST));
    },
  );

  it.each([
    ['GET', true],
    ['POST', false],
  ])(
    'outlives a client that hangs up during a %s',
    async (method, isAborted) => {
      const [entered, done] = [gate(), gate<object>()];
      during = async (controller) => {
        const { session, unitOfWork } = (controller as ProbeController).handler;
        const closed = new Promise((resolve) =>
          Object(session.request).res.once('close', resolve),
        );
        entered.open();
        await closed;
        const { rows } = await sql`select 1 as one`.execute(unitOfWork.db);
        done.open({
          rows,
          disposed: [...disposed],
          isAborted: t.app.get(CurrentCaller).signal?.aborted,
        });
      };
      const client = httpRequest(`${t.app.url}/probe`, { method })
        .on('error', () => {})
        .end();
      await entered.opened;
      client.destroy();

      expect(await done.opened).toEqual({
        rows: [{ one: 1 }],
        disposed: [],
        isAborted,
      });
      await eventually(() => expect(disposed).toEqual(DEPENDENTS_FIRST));
    },
  );

  it('refuses a repository that is used after the response, and points to the cure', async () => {
    let kept!: UnitOfWork['db'];
    during = (controller) =>
      void (kept = (controller as ProbeController).handler.unitOfWork.db);
    await request(t.app.server).get('/probe').expect(200);
    await eventually(() => expect(disposed).toEqual(DEPENDENTS_FIRST));
    await expect(
      kept.selectFrom('marks').selectAll().execute(),
    ).rejects.toThrow(/after its request.*enqueue or fireAndForget/);
  });

  it('also disposes transient providers and those resolved on demand', async () => {
    await t.app.get(ScopeRunner).run(Session, async (session) => {
      const contextId = ContextIdFactory.getByRequest(session.request);
      for (const type of [Transient, OnDemand])
        await t.app.get(ModuleRef).resolve(type, contextId, { strict: false });
    });
    expect(disposed.sort()).toEqual(['on demand', 'session', 'transient']);
  });
});

describeOnBackends('The scope of a task', (backend) => {
  const t = useTaskApp(backend, {
    imports: [ProbeModule],
    env: { TASK_CONCURRENCY: '200' },
  });
  const using = closeAfterEach();

  it("is its own among 200 at once, shared within the task, and never the request's", async () => {
    const handlers: Handler[] = [];
    const allRunning = gate();
    const enqueued = gate<{ id: string }[]>();
    during = async (subject) => {
      if (subject instanceof ProbeController) {
        handlers.push(subject.handler);
        return enqueued.open(
          await subject.queue.enqueueMany(
            ProbeTask,
            times(200, () => undefined),
          ),
        );
      }
      if (handlers.push(subject) === 201) allRunning.open();
      await allRunning.opened;
    };
    await request(t.app.server)
      .post('/probe')
      .set('Authorization', 'Bearer secret')
      .set('X-Request-Id', 'r-1')
      .expect(201);
    const tasks = await enqueued.opened;
    await Promise.all(tasks.map(({ id }) => t.app.queue.waitFor(id)));

    expect(new Set(handlers.map(({ session }) => session)).size).toBe(201);
    expect(
      handlers.filter(
        ({ session, service }) => service.repository.session !== session,
      ),
    ).toEqual([]);
    const caller = { subject: 'local', roles: ['admin'], correlationId: 'r-1' };
    const taskRequest: TaskRequest = {
      id: expect.any(String),
      name: 'probe',
      attempt: 1,
      caller,
    };
    expect(handlers[1].session.request).toEqual(taskRequest);
    expect(
      JSON.stringify(await rawQueue(t.app).getJob(tasks[0].id)),
    ).not.toContain('secret');
  });

  it.each<[string, string, () => void]>([
    ['succeeds', 'succeeded', () => {}],
    [
      'throws',
      'failed',
      () => (during = () => Promise.reject(new Error('no'))),
    ],
    ['times out', 'failed', () => (during = () => never)],
    [
      'is cancelled',
      'cancelled',
      () =>
        (during = (_handler, task) =>
          t.app.queue.cancel(task!.id).then(() => aborted(task!.signal))),
    ],
    ['has a constructor that throws', 'failed', () => (failIn = 'constructor')],
    ['has a disposer that throws', 'succeeded', () => (failIn = 'disposer')],
  ])(
    'is disposed once, dependents first, when the task %s',
    async (what, state, arrange) => {
      arrange();
      const task = await t.app.queue.enqueue(
        what === 'times out' ? HastyProbeTask : ProbeTask,
      );
      expect((await t.app.queue.waitFor(task)).state).toBe(state);
      expect(disposed).toEqual(DEPENDENTS_FIRST);
    },
  );

  it('has only its own caller, on a retry and in the tasks it enqueues, and a schedule has none', async () => {
    const seen: string[] = [];
    const note = (label: string) => {
      const { subject, roles, tenant } = app.get(CurrentCaller);
      seen.push([label, subject, tenant, ...roles].join(' ').trim());
    };
    const parent = (label: string): Scripted =>
      script(async ({ task }) => {
        note(label);
        if (task.attempt === 1) throw new Error('again');
        await app.queue.enqueue(
          Once,
          script(() => note(`${label}'s child`)),
        );
      });
    const Tick = scriptedTask({
      name: 'tick',
      schedule: { everyMs: 100, payload: script(() => note('tick')) },
    });
    const stores = await using(createStores(backend));
    const app = await using(
      createTaskApp(stores, {
        providers: [Tick],
        env: { TASK_CONCURRENCY: '1' },
      }),
    );

    await as(app, { subject: 'ann', tenant: 'acme', roles: ['admin'] }, () =>
      app.queue.enqueue(Thrice, parent('A')),
    );
    await as(app, { subject: 'bob' }, () =>
      app.queue.enqueue(Thrice, parent('B')),
    );
    await eventually(() =>
      expect([
        seen.filter((line) => line !== 'tick').length,
        seen.at(-1),
      ]).toEqual([6, 'tick']),
    );
    expect(seen.filter((line) => line !== 'tick').sort()).toEqual([
      'A ann acme admin',
      'A ann acme admin',
      "A's child ann acme admin",
      'B bob  user',
      'B bob  user',
      "B's child bob  user",
    ]);
  });

  it('leaves no instance behind after 10,000 tasks', async () => {
    const sessions: WeakRef<Session>[] = [];
    const last = gate();
    during = (handler) =>
      sessions.push(new WeakRef((handler as Handler).session)) === 10_000 &&
      last.open();
    await t.app.queue.enqueueMany(
      ProbeTask,
      times(10_000, () => undefined),
    );
    await last.opened;
    await eventually(() => {
      gc!();
      expect(sessions.filter((session) => session.deref()).length).toBe(0);
    });
  }, 120_000);
});
