import {
  Body,
  Controller,
  Delete,
  HttpCode,
  Param,
  ParseIntPipe,
  Put,
  Query,
} from '@nestjs/common';
import { ApiHeader, ApiOkResponse, ApiProperty } from '@nestjs/swagger';
import { IsString } from 'class-validator';
import { execFile } from 'node:child_process';
import { copyFile, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import request from 'supertest';
import type { TestApp } from '../../src/testing/index.js';
import { compiled } from '../support/app-process.js';
import { createCoreApp } from '../support/core.js';
import { useHttp } from './support.js';

class NewCard {
  @ApiProperty()
  @IsString()
  title: string;
}

class Card extends NewCard {
  @ApiProperty()
  place: string;
}

@Controller('boards/:board/cards')
class CardsController {
  @Put()
  @ApiOkResponse({ type: Card })
  put(
    @Param('board') board: string,
    @Query('column', ParseIntPipe) column: number,
    @Body() { title }: NewCard,
  ) {
    return { title, place: `${board} ${column}` };
  }

  @Delete()
  @HttpCode(204)
  @ApiHeader({ name: 'If-Match', required: true })
  clear(@Param('board') _board: string) {}
}

const { connect } = useHttp();
const run = promisify(execFile);
let app: TestApp;
let folder: string;

beforeAll(async () => {
  app = await createCoreApp({ controllers: [CardsController] });
  folder = await mkdtemp(compiled('contract-'));
  const spec = join(folder, 'openapi.json');
  await writeFile(spec, (await request(app.url).get('/openapi.json')).text);
  await run('npm', [
    'run',
    'openapi:types',
    '--',
    spec,
    '-o',
    join(folder, 'api.ts'),
  ]);
  await copyFile('test/http-client/calls.ts.txt', join(folder, 'calls.ts'));
});

afterAll(async () => {
  await app.close();
  await rm(folder, { recursive: true });
});

describe("a client typed by this application's own spec", () => {
  it('compiles right calls and refuses wrong ones, as the ordinary methods do', async () => {
    const config = {
      extends: '../../tsconfig.json',
      compilerOptions: { noEmit: true, declaration: false, types: ['node'] },
      include: ['calls.ts'],
    };
    await writeFile(join(folder, 'tsconfig.json'), JSON.stringify(config));
    const faults = await run(process.execPath, [
      'node_modules/typescript/bin/tsc',
      '-p',
      folder,
    ]).then(
      () => '',
      (error) => error.stdout || error.message,
    );
    expect(faults).toBe('');
  });

  it('makes those calls', async () => {
    const { useContract } = await import(join(folder, 'calls.ts'));
    expect(await useContract((await connect(app.url)).http)).toEqual({
      card: { title: 'One', place: 'a/b 2' },
      missing: undefined,
      tasks: [200, []],
    });
  });
});
