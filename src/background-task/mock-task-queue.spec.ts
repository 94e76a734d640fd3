import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { IsInt } from 'class-validator';
import { z } from 'zod';
import { mockTaskQueue } from '../testing/index.js';
import {
  BackgroundTaskQueue,
  InvalidTaskError,
  Task,
  type Parsed,
} from './index.js';

class Order {
  @IsInt()
  id: number;
}

@Task({ name: 'ship', payload: Order })
class ShipTask {
  run(_order: Order) {}
}

const Mail = z.object({ to: z.string().trim() });

@Task({ name: 'mail', payload: Mail })
class MailTask {
  run(_mail: Parsed<typeof Mail>) {}
}

@Injectable()
class Orders {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  place(id: number) {
    return this.queue.enqueue(ShipTask, { id }, { delayMs: 5 });
  }
}

describe('mockTaskQueue', () => {
  it('records what an injected service enqueues', async () => {
    const queue = mockTaskQueue();
    const module = await Test.createTestingModule({
      providers: [Orders, { provide: BackgroundTaskQueue, useValue: queue }],
    }).compile();

    const task = await module.get(Orders).place(7);

    expect(task).toMatchObject({ name: 'ship', state: 'queued' });
    expect(queue.enqueued(ShipTask)).toEqual([
      { id: task.id, payload: { id: 7 }, options: { delayMs: 5 } },
    ]);
    expect(queue.enqueued(MailTask)).toEqual([]);
  });

  it('gives a payload as the task would get it', async () => {
    const queue = mockTaskQueue();
    await new Orders(queue).place(1);
    await queue.enqueue(MailTask, { to: ' ada ' });

    expect(queue.enqueued(ShipTask)[0].payload).toBeInstanceOf(Order);
    expect(queue.enqueued(MailTask)[0].payload).toEqual({ to: 'ada' });
  });

  it('refuses what the real queue refuses, and then records nothing', async () => {
    const queue = mockTaskQueue();

    await expect(
      queue.enqueueMany(ShipTask, [{ id: 1 }, { id: 1.5 }]),
    ).rejects.toThrow(InvalidTaskError);
    await expect(
      queue.enqueue(ShipTask, { id: 1 }, { priority: 0 }),
    ).rejects.toThrow('priority must be');
    await expect(queue.enqueue(Order as never, {} as never)).rejects.toThrow(
      'not a task',
    );
    await expect(queue.publish({ id: 1 })).rejects.toThrow('event class');
    await expect(queue.publish(new Order())).rejects.toThrow(InvalidTaskError);
    expect([queue.enqueued(ShipTask), queue.published()]).toEqual([[], []]);
  });

  it('answers a repeated idempotency key with the first task', async () => {
    const queue = mockTaskQueue();
    const options = { idempotencyKey: 'once' };
    const first = await queue.enqueue(ShipTask, { id: 1 }, options);

    expect(await queue.enqueue(ShipTask, { id: 1 }, options)).toMatchObject({
      id: first.id,
      repeated: true,
    });
    expect(queue.enqueued(ShipTask)).toHaveLength(1);
  });

  it("records a batch's members, and events", async () => {
    const queue = mockTaskQueue();
    const event = Object.assign(new Order(), { id: 3 });

    const batch = await queue.enqueueBatch(ShipTask, [{ id: 1 }, { id: 2 }], {
      idempotencyKey: 'both',
    });
    await queue.publish(event);

    expect(batch.progress.total).toBe(2);
    expect(queue.enqueued(ShipTask)).toHaveLength(2);
    expect(queue.published()).toEqual([event]);
  });

  it('names a method that needs the real queue', () => {
    expect(() => mockTaskQueue().waitFor('id')).toThrow('has no waitFor');
  });
});
