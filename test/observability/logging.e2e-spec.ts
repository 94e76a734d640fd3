import { spawnApp } from '../support/app-process.js';

async function outputWith(NODE_ENV: string) {
  const app = spawnApp('test/observability/fixtures/log-main.js', { NODE_ENV });
  expect([await app.exited, app.output()]).toEqual([0, expect.any(String)]);
  return app.output();
}

describe('the log', () => {
  let json: string;
  let readable: string;
  beforeAll(async () => {
    [json, readable] = await Promise.all([
      outputWith('production'),
      outputWith('development'),
    ]);
  });
  const entry = (start: string) =>
    json
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line))
      .find(({ msg }) => msg.startsWith(start));

  it("is JSON in production, with the scope's correlation id and fields", () => {
    expect(entry('Ordered')).toMatchObject({
      level: 30,
      context: 'Shop',
      correlationId: 'request-7',
      taskId: 'task-1',
      orderId: 3,
    });
    expect(entry('Reserved')).not.toHaveProperty('correlationId');
  });

  it('is readable lines otherwise', () => {
    expect(readable).toMatch(/^\[[\d:.]+\] INFO: \[Shop\] Ordered .*request-7/);
    expect(readable).toMatch(/TypeError: Cannot save\n\s+at /);
    expect(readable).toContain('Disk full');
  });

  it('leaves out what is below the level', () => {
    expect(json + readable).not.toContain('Below the level');
  });

  it("keeps users' text from forging a line or steering the terminal", () => {
    expect(entry('Controls').note).toBe('a\nFORGED\r\u001b[2J\u009b2J\u0000z');
    expect(readable).toContain('Controls a\\nFORGED');
    expect(readable).not.toMatch(/^FORGED/m);
    expect(readable.replaceAll('\n', '')).not.toMatch(/\p{Cc}/u);
  });

  it("keeps fields from replacing the line's level or message", () => {
    expect(entry('Reserved')).toMatchObject({
      level: 30,
      _level: 'gold',
      _msg: 'other',
    });
  });

  it('strikes out secrets at any depth, and what hangs on errors', () => {
    expect(json + readable).not.toContain('hush');
    expect(entry('Secrets')).toMatchObject({
      password: '[Redacted]',
      request: { headers: { accept: 'text/plain' } },
      url: 'https://example.com/path',
      failure: { message: 'Refused' },
      at: '1970-01-01T00:00:00.000Z',
      cycle: { count: 1, self: '[Circular]' },
    });
  });

  it('shows an error with its cause', () => {
    expect(entry('Cannot save').err).toMatchObject({
      type: 'TypeError',
      stack: expect.stringContaining('log-main'),
      cause: { message: 'Disk full', code: 'ENOSPC' },
    });
    expect(entry('Thrown text').err).toBe('just text');
  });

  it('takes a stack that is passed as a string', () => {
    expect(entry('With a stack')).toMatchObject({
      msg: 'With a stack',
      context: 'Shop',
      err: { stack: expect.stringContaining('Named') },
    });
    expect(entry('Without a name').err.stack).toContain('Unnamed');
    expect(entry('Without a name')).not.toHaveProperty('context');
  });
});
