import type { Request } from 'express';
import { sql } from 'kysely';
import { mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import request from 'supertest';
import { AuthStrategy } from '../../src/auth/index.js';
import { Database } from '../../src/database/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../../test/support/core.js';
import { as } from '../../test/tasks/task-app.js';
import { ExportOrdersTask, RemoveExportTask } from './export-orders.task.js';
import { ExportsController } from './exports.controller.js';

@AuthStrategy()
class HeaderLogin {
  identify(request: Request) {
    const [subject, tenant] = request.get('X-User')?.split('@') ?? [];
    return subject ? { subject, tenant, roles: [subject] } : undefined;
  }
}

let app: TestApp;
let folder: string;
beforeAll(async () => {
  folder = await mkdtemp(join(tmpdir(), 'exports-'));
  app = await createCoreApp({
    controllers: [ExportsController],
    providers: [
      ExportOrdersTask,
      RemoveExportTask,
      HeaderLogin,
      { provide: 'EXPORTS_DIR', useValue: folder },
    ],
  });
  await sql`
    create table orders (id serial primary key, owner text, item text);
    insert into orders (owner, item)
      select case when n % 2 = 1 then 'ann' else 'bob' end, 'item ' || n
      from generate_series(1, 24000) n;
    insert into orders (owner, item) values ('cy', '=1+1'), ('cy', 'a, "b"')
  `.execute(app.get(Database).db);
});
afterAll(async () => {
  await app.close();
  await rm(folder, { recursive: true });
});

async function exportOf(user: string) {
  const { body } = await request(app.url)
    .post('/v1/exports')
    .set('X-User', user)
    .expect(202);
  return app.queue.waitFor(body.id);
}

const download = (id: string, user: string) =>
  request(app.url).get(`/v1/exports/${id}`).set('X-User', user);

it("exports each of the owner's rows once, over several pages", async () => {
  const { id, progress } = await exportOf('ann');
  const { text } = await download(id, 'ann')
    .expect(200)
    .expect('Content-Type', /text\/csv/)
    .expect('Content-Disposition', /^attachment; filename="?orders.csv/)
    .expect('Cache-Control', 'no-store');
  const odd = Array.from({ length: 12_000 }, (_, n) => 2 * n + 1);
  expect(text).toBe(`id,item\n${odd.map((n) => `${n},item ${n}\n`).join('')}`);
  expect(progress).toEqual({ rows: 12_000 });
});

it('keeps text from becoming a formula or another column', async () => {
  const { id } = await exportOf('cy');
  await download(id, 'cy').expect(
    200,
    `id,item\n24001,'=1+1\n24002,"a, ""b"""\n`,
  );
});

it('gives the file to nobody but the owner, and only when it is whole', async () => {
  const { id } = await exportOf('cy@acme');
  await download(id, 'cy@acme').expect(200);
  for (const other of ['bob@acme', 'cy@globex', 'cy', 'admin@acme'])
    await download(id, other).expect(404);
  await request(app.url).get(`/v1/exports/${id}`).expect(401);
  await download('unknown', 'cy@acme').expect(404);

  const unfinished = await as(app, { subject: 'cy' }, () =>
    app.queue.enqueue(ExportOrdersTask, undefined, { delayMs: 3_600_000 }),
  );
  await download(unfinished.id, 'cy').expect(404);
});

it('removes the file later', async () => {
  const { id } = await exportOf('cy');
  expect(await readdir(folder)).not.toEqual([]);
  for (const removal of await app.tasks.enqueued(RemoveExportTask))
    await app.tasks.fastForward(removal);
  expect(await readdir(folder)).toEqual([]);
  const { text } = await download(id, 'cy').expect(404);
  expect(text).not.toContain(folder);
});
