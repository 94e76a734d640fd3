import { Body, Controller, Get, Param, Put } from '@nestjs/common';
import {
  ApiConflictResponse,
  ApiOkResponse,
  ApiProperty,
} from '@nestjs/swagger';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import request from 'supertest';
import { Public, Roles } from '../../src/auth/index.js';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../support/core.js';

class Note {
  @ApiProperty()
  text: string;
}

@Controller('notes')
class NotesController {
  @Get()
  list() {}

  @Put(':id')
  @Roles('admin')
  @ApiOkResponse({ type: Note })
  @ApiConflictResponse({ description: 'The note is locked' })
  replace(@Param('id') _id: string, @Body() note: Note) {
    return note;
  }
}

@Public()
@Controller('lobby')
class LobbyController {
  @Get()
  open() {}

  @Get('office')
  @Roles('admin')
  office() {}
}

let app: TestApp;
const get = (path: string) => request(app.url).get(path);
const document = async () => (await get('/openapi.json').expect(200)).body;
beforeAll(async () => {
  app = await createCoreApp({
    controllers: [NotesController, LobbyController],
    env: { API_KEYS: 'ann:user:key-a' },
  });
});
afterAll(() => app.close());

describe('OpenAPI', () => {
  it('tells closed routes from public ones', async () => {
    const { paths, components } = await document();
    expect(components.securitySchemes).toMatchObject({
      apiKey: { type: 'apiKey', in: 'header', name: 'X-API-Key' },
      bearer: { type: 'http', scheme: 'bearer' },
      basic: { type: 'http', scheme: 'basic' },
    });
    expect(paths['/notes'].get.security).toEqual([
      { apiKey: [] },
      { bearer: [] },
      { basic: [] },
    ]);
    expect(paths['/lobby'].get.security).toEqual([]);
    expect(paths['/lobby'].get.responses).not.toHaveProperty('401');
    expect(paths['/lobby/office'].get.security).toHaveLength(3);
    expect(paths['/lobby/office'].get.responses[403].description).toContain(
      'admin',
    );
  });

  it("describes the shared errors and a route's own as problem+json", async () => {
    const { 200: ok, ...errors } = (await document()).paths['/notes/{id}'].put
      .responses;
    expect(Object.keys(ok.content)).toEqual(['application/json']);
    expect(Object.keys(errors).join(' ')).toBe(
      '400 401 403 404 409 413 415 429 503 default',
    );
    expect(errors[409].description).toBe('The note is locked');
    for (const status in errors) {
      expect(errors[status].content).toEqual({
        'application/problem+json': {
          schema: { $ref: '#/components/schemas/ProblemDetails' },
        },
      });
    }
  });

  it('is enough to generate a client from', async () => {
    const { stdout } = await promisify(execFile)(process.execPath, [
      'node_modules/openapi-typescript/bin/cli.js',
      `${app.url}/openapi.json`,
    ]);
    expect(stdout).toContain(
      '"application/json": components["schemas"]["Note"]',
    );
    expect(stdout).toContain(
      '"application/problem+json": components["schemas"]["ProblemDetails"]',
    );
  });

  it('serves the Swagger UI to anyone, from its own files', async () => {
    const { text } = await get('/docs').expect(200);
    const links = [...text.matchAll(/(?:src|href)="([^"#]+)"/g)].map(
      ([, link]) => new URL(link, `${app.url}/docs`),
    );
    expect(links.length).toBeGreaterThan(3);
    for (const { origin, pathname } of links) {
      expect(origin).toBe(app.url);
      await get(pathname).expect(200);
    }
  });
});
