import {
  BadRequestException,
  Body,
  ConflictException,
  Controller,
  Get,
  Param,
  Post,
  Query,
  Res,
  ServiceUnavailableException,
} from '@nestjs/common';
import { Type } from 'class-transformer';
import { IsInt, IsOptional, Min, ValidateNested } from 'class-validator';
import type { ServerResponse } from 'node:http';
import request from 'supertest';
import type { TestApp } from '../../src/testing/index.js';
import { createCoreApp } from '../support/core.js';

class Line {
  @IsInt()
  @Min(1)
  count: number;
}

class Order extends Line {
  @IsOptional()
  @ValidateNested()
  @Type(() => Line)
  lines?: Line[];
}

const THROWN: Record<string, unknown> = {
  conflict: new ConflictException('It is taken.'),
  list: new BadRequestException(['a is short', 'b is long']),
  coded: new ConflictException({
    code: 'TAKEN',
    message: 'Taken.',
    status: 'x',
    instance: 'y',
  }),
  numbered: new ConflictException('Taken.', {
    errorCode: 'E1',
    cause: 'secret',
  }),
  wrapped: new BadRequestException(
    Object.assign(new Error('No.'), { token: 'secret' }),
  ),
  error: new Error('password=secret'),
  text: 'password=secret',
  null: null,
  upstream: Object.assign(new Error('password=secret'), { statusCode: 401 }),
  hinted: Object.assign(new Error('password=secret'), {
    retryAfterMs: 1200,
    toHttpException: () => new ServiceUnavailableException('Try later.'),
  }),
};

@Controller()
class ProbeController {
  @Post('orders')
  create(@Body() order: Order) {
    return { isOrder: order instanceof Order };
  }

  @Get('throw/:what')
  fail(@Param('what') what: string) {
    throw THROWN[what];
  }

  @Get('lines')
  lines(@Query() line: Line) {
    return line;
  }

  @Get('halfway')
  halfway(@Res() response: ServerResponse) {
    response.write('[');
    throw new Error('halfway');
  }
}

let app: TestApp;
const get = (path: string) => request(app.url).get(path);
const post = (body?: string | object) =>
  request(app.url).post('/orders').type('json').send(body);
beforeAll(async () => {
  app = await createCoreApp({ controllers: [ProbeController] });
});
afterAll(() => app.close());

describe('errors', () => {
  it('are problem+json, without the query', async () => {
    await get('/throw/conflict?token=secret')
      .set('X-Request-Id', 'abc-1')
      .expect('Content-Type', /^application\/problem\+json/)
      .expect('Cache-Control', 'no-store')
      .expect(409, {
        type: 'about:blank',
        title: 'Conflict',
        status: 409,
        detail: 'It is taken.',
        instance: '/throw/conflict',
        correlationId: 'abc-1',
      });
  });

  it.each([
    [
      'list',
      400,
      { detail: 'a is short; b is long', message: ['a is short', 'b is long'] },
    ],
    ['coded', 409, { detail: 'Taken.', code: 'TAKEN' }],
    ['numbered', 409, { detail: 'Taken.', errorCode: 'E1' }],
    ['wrapped', 400, { detail: 'No.' }],
  ])('carry the body of a %s exception', async (what, status, members) => {
    expect((await get(`/throw/${what}`).expect(status)).body).toEqual({
      type: 'about:blank',
      title: expect.any(String),
      status,
      instance: `/throw/${what}`,
      correlationId: expect.any(String),
      ...members,
    });
  });

  it.each(['error', 'text', 'null', 'upstream'])(
    'hide a thrown %s behind a 500',
    async (what) => {
      const { text } = await get(`/throw/${what}`).expect(
        500,
        /correlation id/,
      );
      expect(text).not.toContain('secret');
    },
  );

  it('follow the hints that an error carries', async () => {
    await get('/throw/hinted')
      .expect('Retry-After', '2')
      .expect(503, /Try later/);
  });

  it('cover an unknown route and a path that cannot be decoded', async () => {
    await get('/nowhere')
      .expect(404)
      .expect('Content-Type', /problem\+json/);
    await get('/throw/%FF')
      .expect(400)
      .expect('Content-Type', /problem\+json/);
  });

  it('cut a response that has begun, so it cannot pass for whole', async () => {
    await expect(get('/halfway')).rejects.toMatchObject({ code: 'ECONNRESET' });
  });
});

describe('validation', () => {
  it('hands the controller an instance', async () => {
    await post({ count: 1 }).expect(201, { isOrder: true });
  });

  it('names each wrong and unknown field by its path', async () => {
    const { body } = await post({
      count: 0,
      extra: 1,
      lines: [{ count: 0 }],
    }).expect(400);
    expect(
      body.errors.map(({ field }: { field: string }) => field).sort(),
    ).toEqual(['count', 'extra', 'lines.0.count']);
    await get('/lines?extra=1').expect(400, /extra/);
  });

  it.each([
    undefined,
    '[]',
    '[{"count":1}]',
    'null',
    '"text"',
    '{"count":"1"}',
    '{"count":{"constructor":1}}',
    '{"count":{"constructor":null}}',
    '{"__proto__":{"count":1}}',
  ])('refuses the body %s', async (body) => {
    await post(body)
      .expect(400)
      .expect('Content-Type', /problem\+json/);
  });

  it('answers malformed JSON with the cause and the correlation id', async () => {
    const { body, headers } = await post('{"count":').expect(400);
    expect(body.detail).toContain('JSON');
    expect(body.correlationId).toBe(headers['x-request-id']);
  });
});

describe('X-Request-Id', () => {
  it('is kept when well formed', async () => {
    await post({ count: 1 })
      .set('X-Request-Id', 'abc-1')
      .expect('X-Request-Id', 'abc-1');
  });

  it.each(['', '<b>', 'x'.repeat(129)])(
    'is made anew otherwise (%#)',
    async (id) => {
      await post({ count: 1 })
        .set('X-Request-Id', id)
        .expect('X-Request-Id', /^[\da-f-]{36}$/);
    },
  );
});
