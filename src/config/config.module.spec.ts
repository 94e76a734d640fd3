import { NestFactory } from '@nestjs/core';
import type { NestExpressApplication } from '@nestjs/platform-express';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ConfigModule } from './config.module.js';
import { Settings } from './settings.js';

describe('ConfigModule', () => {
  const folder = mkdtempSync(join(tmpdir(), 'env-'));
  const home = process.cwd();
  const { NODE_ENV } = process.env;
  beforeAll(() => process.chdir(folder));
  afterAll(() => {
    process.chdir(home);
    process.env.NODE_ENV = NODE_ENV;
    delete process.env.OPERATOR_ROLE;
    rmSync(folder, { recursive: true });
  });

  it.each([
    ['the process', 'Production ', 'NODE_ENV=test'],
    ['.env', '', 'NODE_ENV=PRODUCTION'],
  ])(
    'gives Express and other libraries the NODE_ENV of %s',
    async (_source, variable, file) => {
      process.env.NODE_ENV = variable;
      writeFileSync('.env', file);
      const app = await NestFactory.create<NestExpressApplication>(
        ConfigModule.forRoot([]),
        { logger: false, abortOnError: false },
      );
      await app.init();
      await app.close();
      expect(process.env.NODE_ENV).toBe('production');
      expect(app.getHttpAdapter().getInstance().settings).toMatchObject({
        env: 'production',
        'view cache': true,
      });
    },
  );

  it('refuses an OPERATOR_ROLE that .env leaves empty', async () => {
    process.env.NODE_ENV = 'test';
    writeFileSync('.env', 'OPERATOR_ROLE=\nVIEWER_ROLE=');
    const starting = NestFactory.createApplicationContext(
      ConfigModule.forRoot([Settings]),
      { logger: false, abortOnError: false },
    );
    await expect(starting).rejects.toThrow(
      /valid:\s+- OPERATOR_ROLE must not be empty$/,
    );
  });
});
