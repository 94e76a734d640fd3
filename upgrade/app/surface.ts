// Starts the starter as it is, and sends its parent the names of its routes and settings.
import type { DynamicModule, Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { getMetadataStorage } from 'class-validator';
import { AppModule } from '../../src/app.module.js';
import { ConfigModule } from '../../src/config/index.js';
import { APP_OPTIONS, configureApp } from '../../src/web/index.js';

const names: string[] = [];
const app = await NestFactory.create<NestExpressApplication>(AppModule, {
  ...APP_OPTIONS,
  logger: false,
});

// Express keeps no path for what is mounted with `use`.
const { router } = app.getHttpAdapter().getInstance();
const use = router.use.bind(router) as (...args: unknown[]) => never;
router.use = (...args: unknown[]) => {
  if (typeof args[0] === 'string') names.push(`route USE ${args[0]}`);
  return use(...args);
};
configureApp(app);
await app.init();
for (const { route } of router.stack) {
  const path = String(route?.path).replace(/:\w+/g, ':_');
  for (const { method = 'all' } of route?.stack ?? [])
    names.push(`route ${method.toUpperCase()} ${path}`);
}

const imports: DynamicModule[] = Reflect.getMetadata('imports', AppModule);
const config = imports.find(({ module }) => module === ConfigModule);
for (const type of (config?.exports ?? []) as Type[]) {
  const storage = getMetadataStorage();
  for (const rule of storage.getTargetValidationMetadatas(
    type,
    '',
    true,
    false,
  ))
    names.push(`setting ${rule.propertyName}`);
}

await app.close();
process.send?.(names, () => process.exit());
