import assert from 'node:assert/strict';
import { until } from './until.js';

export const API_KEY = 'upgrade'.repeat(6);

/** Calls one process as an admin. */
export class Api {
  constructor(url) {
    this.url = url;
  }

  send(method, path, body) {
    return fetch(this.url + path, {
      method,
      headers: { 'X-API-Key': API_KEY, 'Content-Type': 'application/json' },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(90_000),
    });
  }

  async call(method, path, body) {
    const reply = await this.send(method, path, body);
    const text = await reply.text();
    assert.ok(reply.ok, `${method} ${path}: ${text}`);
    return JSON.parse(text);
  }

  get(path) {
    return this.call('GET', path);
  }

  post(path, body = {}) {
    return this.call('POST', path, body);
  }

  /** `kind` is a key of `TASKS`. Resolves with the id. */
  async enqueue(kind, payload, options) {
    return (await this.post(`/orders/${kind}`, { payload, options })).id;
  }

  /** One member for each note. Resolves with the batch's id. */
  async batch(label, notes) {
    const payloads = notes.map((note) => ({ label, note }));
    return (await this.post('/orders/plain/batch', { payloads })).id;
  }

  /** Sets a run-time schedule whose key is `label`. By default it ticks as the declared ones do. */
  schedule(label, rule) {
    return this.post('/orders/tick/schedule', { payload: { label }, rule });
  }

  async queue(wanted) {
    return (await this.get('/v1/queues')).find(({ name }) => name === wanted);
  }

  task(id) {
    return this.get(`/v1/tasks/${id}`);
  }

  act(action, id) {
    return this.post(`/v1/tasks/${id}/${action}`);
  }

  /** Resolves with the task once it is in this state. */
  reaches(state, id) {
    return until(async () => {
      const task = await this.task(id);
      assert.equal(task.state, state, JSON.stringify(task));
      return task;
    });
  }

  /** Of a task that ends. */
  async chunks(id) {
    const reply = await this.send('GET', `/v1/tasks/${id}/events`);
    const events = (await reply.text()).matchAll(/event: chunk\ndata: (.*)/g);
    return [...events].map(([, data]) => JSON.parse(data));
  }

  /** Lets a task pass through the end of the line, so that whatever could start before it has. */
  async overtake(kind = 'plain') {
    const id = await this.enqueue(kind, { label: 'last' }, { priority: 100 });
    await this.reaches('succeeded', id);
  }
}
