import { sql } from 'kysely';
import { DatabaseModule } from '../../src/database/index.js';
import { eventually } from '../../src/testing/index.js';
import { Once, script } from '../../test/fixtures/scripted.module.js';
import { gate, times } from '../../test/support/gate.js';
import { as, inTransaction } from '../../test/tasks/task-app.js';
import { describeOrm, no, type Orm } from '../support/orm.js';
import { PrismaClient, type Prisma } from './generated/client.js';
import { prismaProvider } from './prisma.provider.js';

const on = (prisma: Prisma.TransactionClient): Orm => ({
  add: (text) => prisma.note.create({ data: { text } }),
  texts: async () => (await prisma.note.findMany()).map(({ text }) => text),
  transaction: (work, serializable) =>
    prisma.$transaction(
      (tx) => work(on(tx).add, on(tx).transaction),
      // Its own limits, of 2 and 5 seconds, are too short for a busy machine.
      {
        maxWait: 30_000,
        timeout: 30_000,
        isolationLevel: serializable ? 'Serializable' : undefined,
      },
    ),
});

const tables = DatabaseModule.forFeature([
  {
    name: 'notes',
    up: (db) =>
      sql`create schema app create table notes (id serial primary key, text text not null unique)`.execute(
        db,
      ),
  },
]);

describeOrm(
  'Prisma',
  { imports: [tables], providers: [prismaProvider] },
  (app) => on(app.get(PrismaClient)),
  (t) => {
    it('keeps apart the requests whose queries it would send together', async () => {
      const prisma = t.app.get<PrismaClient>(PrismaClient);
      const find = (text: string) =>
        prisma.note.findUnique({ where: { text } });
      const add = (text: string) => prisma.note.create({ data: { text } });
      const [ready, seen] = [gate(), new Map<number, unknown>()];
      let waiting = 0;
      const request = async (n: number) => {
        await add(`tick ${n}`).finally(() => ++waiting === 6 && ready.open());
        await ready.opened; // all go on in one tick
        const [own, lost] = await Promise.all([
          find(`tick ${n}`),
          find(`tick ${n ? 0 : 3}`),
          prisma.$transaction([add(`tick ${n} a`), add(`tick ${n} b`)]),
        ]);
        seen.set(n, [own?.text, lost]);
        if (n % 3 === 0) await no();
      };
      await Promise.allSettled(
        times(6, (n) =>
          n % 3 < 2
            ? inTransaction(t.app, () => request(n))
            : as(t.app, {}, () => request(n)),
        ),
      );
      expect(seen).toEqual(new Map(times(6, (n) => [n, [`tick ${n}`, null]])));
      const texts = await on(prisma).texts();
      expect(texts.filter((text) => text.startsWith('tick')).sort()).toEqual(
        [1, 2, 4, 5].flatMap((n) =>
          ['', ' a', ' b'].map((s) => `tick ${n}${s}`),
        ),
      );
    });

    it('refuses an enqueue after its time limit has rolled a transaction back', async () => {
      const prisma = t.app.get<PrismaClient>(PrismaClient);
      const slow = () =>
        prisma.$transaction(
          async (tx) => {
            await eventually(() =>
              expect(tx.note.count()).rejects.toThrow('expired'),
            );
            await t.app.queue.enqueue(Once, script());
          },
          { timeout: 50 },
        );
      await expect(as(t.app, {}, slow)).rejects.toThrow('cannot join');
      await expect(inTransaction(t.app, slow)).rejects.toThrow('has ended');
    });
  },
);
