import { connect } from 'node:net';
import { randomUUID } from 'node:crypto';
import request from 'supertest';
import { TaskNotFoundError } from '../../../src/background-task/index.js';
import { TaskFeeds } from '../../../src/background-task/live/task-feeds.service.js';
import { eventually } from '../../../src/testing/index.js';
import { Once, script, Thrice } from '../../fixtures/scripted.module.js';
import { describeOnBackends } from '../../support/backends.js';
import { closeAfterEach } from '../../support/cleanup.js';
import { openStream } from '../../support/event-stream.js';
import { gate, times } from '../../support/gate.js';
import { createTaskApp, tune, useTaskApp } from '../task-app.js';

describeOnBackends('Live results', (backend) => {
  const t = useTaskApp(backend);
  const using = closeAfterEach();
  const stream = (id: string, headers = {}, app = t.app) =>
    using(openStream(`${app.url}/v1/tasks/${id}/events`, headers));
  const emitting = (chunks: unknown[], end?: Promise<void>) =>
    script(async ({ task }) => {
      for (const chunk of chunks) await task.emit(chunk);
      await end;
    });
  const queued = () =>
    t.app.queue.enqueue(Once, script(), { delayMs: 3_600_000 });
  const requestStream = (id: string) => {
    const socket = connect(Number(new URL(t.app.url).port), '127.0.0.1');
    socket.write(
      `GET /v1/tasks/${id}/events HTTP/1.1\r\nHost: localhost\r\n\r\n`,
    );
    return socket.on('error', () => {});
  };
  const nothingWatched = () =>
    eventually(() => expect(t.app.get(TaskFeeds).size).toBe(0));

  it('streams state, progress and chunks to another application as they happen', async () => {
    const api = await using(createTaskApp(t.stores, { env: { ROLE: 'api' } }));
    const hold = gate();
    const payload = script(async ({ task }) => {
      await task.emit('one\n\nevent: forged');
      await task.progress({ done: 1 });
      await hold.opened;
      void task.emit('two'); // not awaited, and still ahead of the final state
      return 'result';
    });
    const { id } = await api.queue.enqueue(Once, payload);
    const live = await stream(id, {}, api);
    expect(live.response.headers['content-type']).toBe('text/event-stream');
    await eventually(() => {
      expect(live.events()).toContainEqual({
        event: 'state',
        data: expect.objectContaining({ state: 'running' }),
      });
      expect(live.events()).toContainEqual({
        event: 'progress',
        data: { done: 1 },
      });
      expect(live.chunks()).toEqual(['one\n\nevent: forged']);
    });

    hold.open();
    expect((await live.ended).slice(-2)).toMatchObject([
      { event: 'chunk', id: 2, data: 'two' },
      { event: 'state', data: { state: 'succeeded', result: 'result' } },
    ]);
  });

  it('gives a late subscriber the chunks it missed, in order and once, then the final state', async () => {
    const numbers = times(120, (index) => index + 1);
    const task = await t.app.queue.waitFor(
      await t.app.queue.enqueue(Once, emitting(numbers)),
    );
    const final = {
      event: 'state',
      data: expect.objectContaining({ state: 'succeeded' }),
    };
    const chunks = numbers.map((number) => ({
      event: 'chunk',
      id: number,
      data: number,
    }));

    expect(await (await stream(task.id)).ended).toEqual([...chunks, final]);
    expect(
      await (
        await stream(task.id, { 'Last-Event-ID': '117' })
      ).ended,
    ).toEqual([...chunks.slice(117), final]);
    await request(t.app.server)
      .get(`/v1/tasks/${task.id}/events`)
      .set('Last-Event-ID', 'x')
      .expect(400);
  });

  it('numbers chunks on through attempts, and keeps only the newest', async () => {
    await using(tune(t.app, { maxChunks: 4 }));
    const payload = script(async ({ task }) => {
      for (const part of 'abc') await task.emit(`${task.attempt}${part}`);
      if (task.attempt === 1) throw new Error('again');
    });
    const task = await t.app.queue.waitFor(
      await t.app.queue.enqueue(Thrice, payload),
    );
    const chunksAfter = async (id: string) =>
      (await (await stream(task.id, { 'Last-Event-ID': id })).ended)
        .slice(0, -1)
        .map((event) => [event.id, event.data]);

    expect(await chunksAfter('1')).toEqual([
      [3, '1c'],
      [4, '2a'],
      [5, '2b'],
      [6, '2c'],
    ]);
    expect(await chunksAfter('4')).toEqual([
      [5, '2b'],
      [6, '2c'],
    ]);
  });

  it('refuses a chunk over the limit', async () => {
    const task = await t.app.queue.enqueue(
      Once,
      emitting(['x'.repeat(70_000)]),
    );
    expect((await t.app.queue.waitFor(task)).error?.message).toContain(
      'chunk is over the limit of 65536 bytes',
    );
  });

  it('sends heartbeats, and tells of a cancel', async () => {
    await using(tune(t.app, { heartbeatMs: 20 }));
    const task = await queued();
    const live = await stream(task.id);
    await eventually(() => expect(live.text()).toContain(': heartbeat'));
    await t.app.queue.cancel(task);
    expect((await live.ended).map(({ data }) => Object(data).state)).toEqual([
      'queued',
      'cancelled',
    ]);
  });

  it('limits the streams of one caller', async () => {
    await using(tune(t.app, { maxStreamsPerCaller: 2 }));
    const { id } = await queued();
    const [first] = [await stream(id), await stream(id)];
    const refused = await request(t.app.server)
      .get(`/v1/tasks/${id}/events`)
      .expect(429);
    expect(refused.body.detail).toContain('MAX_STREAMS_PER_CALLER');
    first.close();
    await eventually(async () =>
      expect((await stream(id)).response.statusCode).toBe(200),
    );
  });

  it('keeps nothing of 500 streams that are dropped during set-up', async () => {
    const { id } = await queued();
    const drop = (index: number) =>
      new Promise((resolve) => {
        const socket = requestStream(id).on('close', resolve);
        if (index % 2) socket.once('data', () => socket.destroy());
        else socket.write('', () => socket.destroy());
      });
    for (let round = 0; round < 5; round++) await Promise.all(times(100, drop));

    await nothingWatched();
    await using(tune(t.app, { maxStreamsPerCaller: 1 }));
    await eventually(async () =>
      expect((await stream(id)).response.statusCode).toBe(200),
    );
  });

  it('drops a subscriber that never reads, without holding up the task', async () => {
    await using(tune(t.app, { heartbeatMs: 50 }));
    const [start, end] = [gate(), gate()];
    const payload = script(async ({ task }) => {
      await start.opened;
      // Until the sockets' buffers are full and the server gives up on the subscriber.
      for (let sent = 0; sent < 1000 && t.app.get(TaskFeeds).size > 0; sent++)
        await task.emit('x'.repeat(60_000));
      end.open();
      await nothingWatched();
    });
    await nothingWatched();
    const task = await t.app.queue.enqueue(Once, payload);
    const socket = requestStream(task.id).pause();
    await using({ close: () => socket.destroy() });
    await eventually(() => expect(t.app.get(TaskFeeds).size).toBe(1));
    start.open();
    await end.opened;
    await eventually(async () =>
      expect((await t.app.queue.get(task))?.state).toBe('succeeded'),
    );
  });

  it('ends waitFor for an unknown task, and when its signal aborts', async () => {
    await expect(t.app.queue.waitFor(randomUUID())).rejects.toThrow(
      TaskNotFoundError,
    );
    const controller = new AbortController();
    const waiting = t.app.queue.waitFor(await queued(), {
      signal: controller.signal,
    });
    controller.abort(new Error('Enough'));
    await expect(waiting).rejects.toThrow('Enough');
    await nothingWatched();
  });
});
