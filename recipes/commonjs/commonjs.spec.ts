import { Controller, Get } from '@nestjs/common';
import { ClsModule, ClsService } from 'nestjs-cls';
import request from 'supertest';
import { closeAfterEach } from '../../test/support/cleanup.js';
import { createCoreApp } from '../../test/support/core.js';

@Controller('id')
class IdController {
  constructor(private readonly cls: ClsService) {}

  @Get()
  id() {
    return this.cls.getId();
  }
}

const open = closeAfterEach();

// nestjs-cls is CommonJS, and requires files deep inside @nestjs/core.
it('runs a CommonJS library for Nest under Jest', async () => {
  const middleware = { mount: true, generateId: true, idGenerator: () => 'a1' };
  const app = await open(
    createCoreApp({
      imports: [ClsModule.forRoot({ middleware })],
      controllers: [IdController],
    }),
  );
  await request(app.url).get('/id').expect(200, 'a1');
});
