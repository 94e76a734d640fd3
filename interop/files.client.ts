// The compiler checks these calls against the specification, and then Prism checks what they send.
import type { ContractClient, HttpClient } from '../dist/index.js';
import type { paths } from './generated/api.js';

const FORM = { 'content-type': 'application/x-www-form-urlencoded' } as const;
const MULTIPART = { 'content-type': 'multipart/form-data' } as const;

export class FilesClient {
  private readonly api: ContractClient<paths>;

  constructor(http: HttpClient) {
    this.api = http.typed<paths>();
  }

  list(page: number): Promise<{ name: string }[]> {
    return this.api.get('/files', {
      query: { filter: { owner: 'a b' }, kinds: ['image', 'text'] },
      styles: { kinds: 'comma' },
      headers: { 'X-Page': page },
    });
  }

  upload(file: Blob): Promise<{ name: string }> {
    return this.api.post('/files', {
      body: { name: 'a.png', file },
      headers: MULTIPART,
    });
  }

  replace(path: string, body: Buffer): Promise<undefined> {
    return this.api.put('/files/{path}', { params: { path }, body });
  }

  rename(path: string, name: string): Promise<{ name: string }> {
    const headers = { 'content-type': 'application/merge-patch+json' };
    return this.api.patch('/files/{path}', {
      params: { path },
      body: { name },
      headers,
    });
  }

  share(to: string, days: number): Promise<string> {
    return this.api.post('/shares', { body: { to, days }, headers: FORM });
  }

  /** The file, or else the name of the nearest. `prefer` tells Prism which reply to give. */
  async download(path: string, prefer?: string): Promise<Buffer | string> {
    try {
      return await this.api.get('/files/{path}', {
        params: { path },
        headers: { prefer },
      });
    } catch (error) {
      if (!this.api.isError(error, 'get', '/files/{path}')) throw error;
      return error.status === 404 ? error.json.nearest : error.json.title;
    }
  }

  /** Never called. */
  async mistakes(error: unknown): Promise<unknown> {
    // @ts-expect-error: without its label, the form would go out as JSON
    await this.api.post('/shares', { body: { to: 'a', days: 1 } });
    // @ts-expect-error: a field is missing
    await this.api.post('/shares', { body: { to: 'a' }, headers: FORM });
    // @ts-expect-error: the other kind of form
    await this.api.post('/shares', { body: new FormData() });
    // @ts-expect-error: an object for bytes
    await this.api.put('/files/{path}', { params: { path: 'a' }, body: {} });
    const params = { path: 'a' };
    // @ts-expect-error: a field of the wrong type
    await this.api.patch('/files/{path}', { params, body: { name: 1 } });
    if (!this.api.isError(error, 'get', '/files/{path}')) return;
    // @ts-expect-error: only a 404 has this field
    return error.json.nearest;
  }
}
