import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import {
  createReadStream,
  mkdirSync,
  readFileSync,
  writeFileSync,
} from 'node:fs';
import { describe, it } from 'node:test';
import { setTimeout as delay } from 'node:timers/promises';
import { client, folder, freePorts, start } from './support.js';

const [plain, secure, lasting, files, proxyPort] = await freePorts(5);
const content = randomBytes(300_000);
const text = 'A line of text, é\n'.repeat(5000);

mkdirSync(`${folder}/www/dir`, { recursive: true });
writeFileSync(`${folder}/www/content.bin`, content);
writeFileSync(`${folder}/www/dir/index.html`, text);
execFileSync(
  'openssl',
  'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -days 1 -subj /CN=nginx -addext subjectAltName=IP:127.0.0.1'.split(
    ' ',
  ),
  { cwd: folder, stdio: 'ignore' },
);
const site = `ssl_certificate cert; ssl_certificate_key key;
  location /up/ { dav_methods PUT; create_full_put_path on; }
  location /sized { if ($http_content_length = "") { return 411; } return 200 $server_protocol; }
  location /signed { return 302 http://127.0.0.1:${files}/content.bin?signature=abc; }`;
writeFileSync(
  `${folder}/nginx.conf`,
  `daemon off; master_process off; pid pid; error_log stderr crit; events {}
  http {
    access_log off; root www; gzip on;
    ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
    server {
      listen 127.0.0.1:${plain};
      listen 127.0.0.1:${secure} ssl http2;
      keepalive_requests 7; # so that connections close, and HTTP/2 gets its GOAWAY, all the time
      ${site}
    }
    server {
      listen 127.0.0.1:${lasting} ssl http2;
      ${site}
    }
    server {
      listen 127.0.0.1:${files};
      if ($http_authorization) { return 400; }
    }
  }`,
);
writeFileSync(
  `${folder}/proxy.conf`,
  `Listen 127.0.0.1\nPort ${proxyPort}\nBasicAuth me secret\nMaxClients 200\nTimeout 60\nLogLevel Critical\n`,
);
await start(plain, 'nginx', '-p', folder, '-e', 'stderr', '-c', 'nginx.conf');
await start(proxyPort, 'tinyproxy', '-d', '-c', `${folder}/proxy.conf`);

const tls = { ca: readFileSync(`${folder}/cert`) };
const proxy = `http://me:secret@127.0.0.1:${proxyPort}`;
const [http, https] = [
  `http://127.0.0.1:${plain}`,
  `https://127.0.0.1:${secure}`,
];
const times = (count, work) => Promise.all(Array.from({ length: count }, work));

const routes = {
  'HTTP/1.1': [http, {}],
  'HTTP/1.1 through tinyproxy': [http, { proxy }],
  'HTTPS through a tunnel': [https, { tls, proxy }],
  'HTTP/2': [https, { tls, http2: true }],
  // To a server that keeps its connections. tinyproxy closes a tunnel as soon as the server has, so
  // the client's next frame draws a TCP reset, which drops what the proxy had yet to send.
  'HTTP/2 through a tunnel': [
    `https://127.0.0.1:${lasting}`,
    { tls, proxy, http2: true },
  ],
};

for (const [route, [baseUrl, connection]] of Object.entries(routes)) {
  const api = await client(baseUrl, {
    connection,
    resilience: { retry: false },
  });

  void describe(`nginx over ${route}`, () => {
    void it('gives 30 slow readers their whole downloads', () =>
      times(30, async () => {
        const chunks = [];
        for await (const chunk of (await api.stream('/content.bin')).body) {
          chunks.push(chunk);
          await delay(20); // the reader's own pace
        }
        assert.ok(Buffer.concat(chunks).equals(content));
      }));

    void it('answers 100 POSTs at once, none of them retried', async () => {
      const versions = await times(100, () => api.post('/sized', { body: {} }));
      assert.deepEqual(
        new Set(versions),
        new Set([connection.http2 ? 'HTTP/2.0' : 'HTTP/1.1']),
      );
    });

    void it('is told the length of forms and files, and stores a file unchanged', async () => {
      const form = new FormData();
      form.set('file', new Blob(['a']));
      await api.post('/sized', { body: form });
      await api.post('/sized', { body: new Blob(['a']) });
      const options = {
        params: { path: `${randomBytes(4).toString('hex')}/é b` },
        styles: { path: 'slashes' },
      };
      await api.put('/up/{path}', {
        ...options,
        body: createReadStream(`${folder}/www/content.bin`),
      });
      assert.ok(
        readFileSync(`${folder}/www/up/${options.params.path}`).equals(content),
      );
    });

    void it('redirects, compresses, and answers without a body', async () => {
      assert.equal(await api.get('/dir'), text);
      const { headers } = await api.head('/content.bin', { full: true });
      assert.equal(headers['content-length'], '300000');
      await assert.rejects(
        api.get('/content.bin', { headers: { 'if-none-match': headers.etag } }),
        { status: 304 },
      );
    });
  });
}

void it('follows nginx to a signed URL, which takes no credential', async () => {
  const api = await client(http, {
    auth: { bearer: 'token' },
    redirectOrigins: [`http://127.0.0.1:${files}`],
  });
  assert.ok((await api.get('/signed', { response: 'bytes' })).equals(content));
});
