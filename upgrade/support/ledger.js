import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { until } from './until.js';

const TODOS = [1, 2, 3].map((id) => ({
  id,
  userId: 1,
  title: `Todo ${id}`,
  completed: false,
}));

export const valuesOf = (runs, field) => runs.map((run) => run[field]);

/** Hears of every run from outside the application, and decides when and how it ends. */
export class Ledger {
  #runs = [];
  #scripts = new Map();
  #server = createServer((request, response) => {
    this.#answer(request, response).then(
      (body) =>
        response
          .setHeader('Content-Type', 'application/json')
          .end(JSON.stringify(body ?? {})),
      () => response.destroy(),
    );
  });

  async listen() {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${this.#server.address().port}`;
  }

  close() {
    this.#server.close().closeAllConnections();
  }

  /** `script(run)` may wait, and may give `{ fail, retryAfterMs, snoozeMs }`. Without one, runs succeed. */
  script(label, script) {
    this.#scripts.set(label, script);
  }

  /** Keeps the runs of these labels going until the result is called. */
  hold(...labels) {
    let open;
    const opened = new Promise((resolve) => (open = resolve));
    for (const label of labels) this.script(label, () => opened);
    return open;
  }

  /** In the order in which they began. `atOnce` counts those of its label that were under way then. */
  runs(...labels) {
    return this.#runs.filter(({ label }) => labels.includes(label));
  }

  /** Resolves with the runs once there are so many. */
  seen(count, ...labels) {
    return until(() => {
      const runs = this.runs(...labels);
      assert.ok(runs.length >= count, `${runs.length} runs of ${labels[0]}`);
      return runs;
    });
  }

  /** Resolves with the runs of a label once one of them has this note. */
  seenWith(label, note) {
    return until(() => {
      const runs = this.runs(label);
      assert.ok(valuesOf(runs, 'note').includes(note), `${label} ${note}`);
      return runs;
    });
  }

  /** It is also the upstream of the todos example, whose pushes are runs with the label `push`. */
  async #answer(request, response) {
    if (request.method === 'GET')
      return /_page=1\b/.test(request.url) ? TODOS : [];
    const run = { label: 'push', ...(await json(request)), going: true };
    this.#runs.push(run);
    run.atOnce = this.runs(run.label).filter(({ going }) => going).length;
    response.on('close', () => (run.going = false));
    const verdict = await this.#scripts.get(run.label)?.(run);
    run.going = false;
    return run.label === 'push' ? TODOS[0] : verdict;
  }
}
