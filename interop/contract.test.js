import assert from 'node:assert/strict';
import { it } from 'node:test';
import { FilesClient } from './generated/out/files.client.js';
import { client, freePorts, start } from './support.js';

const [port] = await freePorts(1);
await start(
  port,
  'prism',
  'mock',
  '--errors',
  '--host',
  '127.0.0.1',
  '--port',
  `${port}`,
  'files.openapi.yaml',
);
const files = new FilesClient(await client(`http://127.0.0.1:${port}`));
const file = { name: 'a.png' };

void it('is judged by Prism, which refuses what the specification does not allow', async () => {
  await assert.rejects(files.list(0), { status: 422 });
  await assert.rejects(files.share('nobody', 1), { status: 422 });
});

void it('sends nested and joined parameters and a numeric header, and reads +json', async () => {
  assert.deepEqual(await files.list(2), [file]);
});

void it('sends both kinds of form, bytes and +json', async () => {
  assert.equal(await files.share('a+b@example.com', 7), 'abc');
  assert.deepEqual(await files.upload(new Blob(['PNG'])), file);
  assert.equal(await files.replace('a.png', Buffer.from('PNG')), undefined);
  assert.deepEqual(await files.rename('b.png', 'a.png'), file);
});

void it("reads a binary reply as bytes, and an error's body by its status", async () => {
  assert.deepEqual(await files.download('a.png'), Buffer.from('PNG'));
  assert.equal(await files.download('a.png', 'code=404'), 'b.png');
});
