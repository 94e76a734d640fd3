// Nothing in this folder imports src/, which would bring its hooks into the process.
import {
  Controller,
  Get,
  Module,
  type INestApplication,
  type ModuleMetadata,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';

@Controller('health')
class HealthController {
  @Get('ready')
  ready(): void {}
}

/** A plain Nest application on Express. */
export async function start({
  controllers = [],
  ...metadata
}: ModuleMetadata): Promise<INestApplication> {
  @Module({ ...metadata, controllers: [HealthController, ...controllers] })
  class BenchModule {}

  const app = await NestFactory.create(BenchModule);
  await app.listen(Number(process.env.PORT), '127.0.0.1');
  return app;
}
