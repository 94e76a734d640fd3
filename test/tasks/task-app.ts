import { TaskSettings } from '../../src/background-task/background-task.options.js';
import {
  PermanentTaskError,
  TaskMonitor,
  type BackgroundTaskOptions,
  type TaskRef,
} from '../../src/background-task/index.js';
import { Database, UnitOfWork } from '../../src/database/index.js';
import { ScopeRunner, type Caller } from '../../src/scope/index.js';
import type { TestApp, TestAppOptions } from '../../src/testing/index.js';
import { Once, script, ScriptedModule } from '../fixtures/scripted.module.js';
import {
  createStores,
  type Backend,
  type Stores,
} from '../support/backends.js';
import { createCoreApp } from '../support/core.js';
import { aborted, gate } from '../support/gate.js';

export function createTaskApp(
  stores: Pick<Stores, 'env'>,
  options: TestAppOptions = {},
) {
  return createCoreApp({
    ...options,
    imports: [ScriptedModule, ...(options.imports ?? [])],
    env: { SHUTDOWN_GRACE_MS: '500', ...stores.env, ...options.env },
  });
}

/** One application for all the tests of a `describe`. */
export function useTaskApp(backend: Backend, options: TestAppOptions = {}) {
  const shared = {} as { app: TestApp; stores: Stores };
  beforeAll(async () => {
    shared.stores = await createStores(backend);
    shared.app = await createTaskApp(shared.stores, options);
  });
  afterAll(async () => {
    await shared.app?.close();
    await shared.stores.close();
  });
  return shared;
}

/** Changes options that no setting reaches, until the result is closed. */
export function tune(app: TestApp, options: BackgroundTaskOptions) {
  const settings = app.get(TaskSettings);
  const before = Object.entries(settings);
  Object.assign(settings, options);
  return { close: () => Object.assign(settings, Object.fromEntries(before)) };
}

/** Runs `work` in a scope of the given caller, as a request would. */
export function as<T>(
  app: TestApp,
  who: Partial<Caller>,
  work: (unitOfWork: UnitOfWork) => Promise<T>,
) {
  const caller = {
    roles: ['user'],
    correlationId: `request-of-${who.subject}`,
    ...who,
  };
  return app.get(ScopeRunner).run(UnitOfWork, work, { caller });
}

export function inTransaction<T>(
  app: TestApp,
  work: (db: UnitOfWork['db']) => Promise<T>,
) {
  return as(app, {}, (unitOfWork) => unitOfWork.transaction(work));
}

export async function marks(app: TestApp, prefix = '') {
  const query = app.get(Database).db.selectFrom('marks').select('text');
  const rows = await query.where('text', 'like', `${prefix}%`).execute();
  return rows.map(({ text }) => text);
}

/** The BullMQ queue behind the default queue. */
export function rawQueue(app: TestApp) {
  return app.get(TaskMonitor).queues.find(({ name }) => name === 'tasks')!;
}

export const HOUR = 3_600_000;

export const failing = (data?: unknown) =>
  script(() => Promise.reject(new PermanentTaskError('no')), data);

/** A payload whose run lasts until it is told to `finish`, or is aborted. */
export function blocking(data?: unknown) {
  const [started, finished] = [gate(), gate()];
  const payload = script(({ task }) => {
    started.open();
    return Promise.race([finished.opened, aborted(task.signal)]);
  }, data);
  return { payload, started: started.opened, finish: finished.open };
}

export async function statesOf(app: TestApp, tasks: TaskRef[]) {
  const infos = await Promise.all(tasks.map((task) => app.queue.get(task)));
  return infos.map((info) => info?.state);
}

export async function endsOf(app: TestApp, tasks: TaskRef[]) {
  const infos = await Promise.all(tasks.map((task) => app.queue.waitFor(task)));
  return infos.map(({ state }) => state);
}

/** Resolves once the dispatcher has dealt with all that came before, so that what it left is held. */
export async function dispatched(app: TestApp) {
  const marker = await app.queue.enqueueBatch(Once, [script()]);
  await app.queue.waitFor(marker);
}
