import { Body, Controller, Injectable, Post } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import request from 'supertest';
import * as v from 'valibot';
import { z } from 'zod';
import {
  AcceptsTask,
  BackgroundTaskQueue,
  Task,
  type Parsed,
  type TaskContext,
} from '../../../src/background-task/index.js';
import type { Schema } from '../../../src/common/index.js';
import {
  HttpClient,
  HttpClientModule,
} from '../../../src/http-client/index.js';
import { StrictValidationPipe } from '../../../src/web/strict-validation.pipe.js';
import { createCoreApp } from '../../support/core.js';
import { rawQueue, useTaskApp } from '../task-app.js';

const seen: unknown[] = [];

/** A task that notes its payload on each of two attempts. */
function noting(name: string, payload: Schema) {
  @Task({
    name,
    payload,
    backoff: { delayMs: 1 },
    concurrency: { key: (given) => Object(given).id, max: 1 },
  })
  class Noting {
    run(given: unknown, task: TaskContext) {
      seen.push(given);
      if (task.attempt === 1) throw new Error('once more');
    }
  }
  return Noting;
}

const id = z.string().default(() => randomUUID());
const charge = z.object({
  id,
  euros: z.number().transform((euros) => euros * 100),
});
const Charge = noting('charge', charge);
const Reshaped = noting(
  'reshaped',
  v.pipe(
    v.object({ day: v.string() }),
    v.transform(({ day }) => ({ at: new Date(day) })),
  ),
);
const Exotic = noting(
  'exotic',
  z.object({
    id,
    tags: z.array(z.string()).transform((tags) => new Set(tags)),
  }),
);
const Checked = noting(
  'checked',
  z.object({ id, to: z.string().refine(async (to) => to !== 'nobody') }),
);
const Login = noting(
  'login',
  v.object({ users: v.array(v.object({ pin: v.number() })) }),
);
const Bare = noting('bare', z.object({ limit: z.number().default(5) }));

const Nullable = noting('nullable', z.object({ id }).nullish());
const Renamed = noting(
  'renamed',
  z
    .object({ user_id: z.number().optional() })
    .transform(({ user_id }) =>
      user_id ? { userId: user_id } : { allUsers: true },
    ),
);
const transfer = z.object({ amount: z.coerce.bigint(), to: z.email() });
const Transfer = noting('transfer', transfer);

@Task({ name: 'forward', payload: charge })
class Forward {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  async run(payload: Parsed<typeof charge>) {
    return (await this.queue.enqueue(Typed, payload)).id;
  }
}

@Task({ name: 'typed', payload: charge })
class Typed {
  run({ euros }: Parsed<typeof charge>) {
    return euros;
  }
}

@Controller('charges')
class ChargesController {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Post()
  @AcceptsTask()
  charge(@Body({ schema: charge }) body: Parsed<typeof charge>) {
    return this.queue.enqueue(Typed, body);
  }
}

@Injectable()
class BankClient {
  constructor(readonly http: HttpClient) {}
}

const bank = createServer((_request, response) =>
  response
    .setHeader('content-type', 'application/json')
    .end('{"id":"a","euros":5}'),
);
await once(bank.listen(0, '127.0.0.1'), 'listening');
afterAll(() => void bank.close());

describe('A Standard Schema as the payload', () => {
  const t = useTaskApp('PostgreSQL', {
    imports: [
      HttpClientModule.register(BankClient, {
        baseUrl: `http://127.0.0.1:${(bank.address() as AddressInfo).port}`,
      }),
    ],
    providers: [
      Charge,
      Reshaped,
      Exotic,
      Checked,
      Login,
      Bare,
      Typed,
      Nullable,
      Renamed,
      Transfer,
      Forward,
    ],
    controllers: [ChargesController],
  });
  const anyId = expect.stringMatching(/^[\da-f-]{36}$/);

  it("is not transformed again after it has parsed a client's reply", async () => {
    const { queue } = t.app;
    const reply = await t.app
      .get(BankClient)
      .http.get('/', { response: charge });
    expect(
      (await queue.waitFor(await queue.enqueue(Typed, reply))).result,
    ).toBe(500);
  });

  it.each([
    [Charge, { euros: 12.5, extra: 1 }, { id: anyId, euros: 1250 }],
    [Reshaped, { day: '1970-01-02' }, { at: new Date(86_400_000) }],
    [Exotic, { tags: ['a', 'a'] }, { id: anyId, tags: new Set(['a']) }],
    [Checked, { to: 'ann' }, { id: anyId, to: 'ann' }],
    [Bare, undefined, { limit: 5 }],
    [Nullable, null, null],
    [Nullable, undefined, undefined],
    [Renamed, { user_id: 7 }, { userId: 7 }],
  ])(
    'is transformed and filled once, the same for each attempt (%#)',
    async (type, input, output) => {
      seen.length = 0;
      await t.app.queue.waitFor(await t.app.queue.enqueue(type, input));
      expect(seen).toEqual([output, seen[0]]);
    },
  );

  it('is not transformed again after a controller has parsed it', async () => {
    const post = (body: object) =>
      request(t.app.server).post('/charges').send(body);
    const { body } = await post({ euros: 12.5 }).expect(202);
    expect((await t.app.queue.waitFor(body.id)).result).toBe(1250);
    expect(
      (await post({ euros: 'many' }).expect(400)).body.errors,
    ).toMatchObject([{ field: 'euros' }]);
  });

  /** As a controller gets it. */
  const parsed = async (schema: Schema, body: unknown) =>
    Object(
      await new StrictValidationPipe().transform(body, {
        type: 'body',
        schema,
      }),
    );

  it('is not transformed again as an item of a body, or when a task passes it on', async () => {
    const { queue } = t.app;
    const { items } = await parsed(z.object({ items: z.array(charge) }), {
      items: [{ euros: 12.5 }],
    });
    const [task] = await queue.enqueueMany(Forward, items);
    const { result: next } = await queue.waitFor(task);
    expect((await queue.waitFor(String(next))).result).toBe(1250);
    const other = await parsed(z.object({ euros: z.coerce.number() }), {
      euros: '12.5',
    });
    expect(
      (await queue.waitFor(await queue.enqueue(Typed, other))).result,
    ).toBe(1250);
  });

  it('arrives with what a controller has changed in it, or is refused', async () => {
    const { queue } = t.app;
    const body = await parsed(transfer, {
      amount: '5',
      to: 'client@example.com',
    });
    await queue.waitFor(
      await queue.enqueue(
        Transfer,
        Object.assign(body, { to: 'server@example.com' }),
      ),
    );
    expect(seen.at(-1)).toEqual({ amount: 5n, to: 'server@example.com' });
    await expect(
      queue.enqueue(Transfer, Object.assign(body, { to: 'nobody' })),
    ).rejects.toThrow('to: Invalid');
    const changed = Object.assign(await parsed(charge, { euros: 1 }), {
      euros: 200,
    });
    await expect(queue.enqueue(Charge, changed)).rejects.toThrow(
      'payload.euros of charge was changed',
    );
  });

  it('is refused by field, without the text that was given', async () => {
    await expect(
      t.app.queue.enqueue(Login, { users: [{ pin: 'hunter2' }] }),
    ).rejects.toThrow(
      /^The payload of login is not valid: users\.0\.pin: .* received "…"$/,
    );
    await expect(
      t.app.queue.enqueue(Checked, { to: 'nobody' }),
    ).rejects.toThrow('to: Invalid');
  });

  it('is checked again at run, and gains the defaults that are new', async () => {
    const stored = async (payload: string) => {
      const options = { jobId: randomUUID(), priority: 50 };
      await rawQueue(t.app).add(
        'bare',
        { v: 2, settled: true, payload },
        options,
      );
      return t.app.queue.waitFor(options.jobId);
    };
    expect(await stored('{"limit":"ten"}')).toMatchObject({
      state: 'failed',
      attempts: 1,
      error: { message: expect.stringContaining('limit: ') },
    });
    await stored('{}');
    expect(seen.at(-1)).toEqual({ limit: 5 });
  });

  it('fails start-up where a schedule does not fit it, or it is no schema', async () => {
    @Task({ name: 'ticking', payload: charge, schedule: { everyMs: 1000 } })
    class Ticking {
      run() {}
    }
    await expect(
      createCoreApp({ providers: [Ticking], env: { ROLE: 'api' } }),
    ).rejects.toThrow(/its schedule cannot be used.*euros: /);
    await expect(
      createCoreApp({
        providers: [noting('shape', { to: z.string() } as never)],
      }),
    ).rejects.toThrow('payload must be a class or a Standard Schema');
  });
});
