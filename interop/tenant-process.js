// One process of an application that calls an API with each tenant's token. Each message lists the tenants to call for.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { inspect } from 'node:util';
import { DatabaseModule } from '../dist/database/index.js';
import {
  HttpClientFactory,
  HttpClientModule,
} from '../dist/http-client/index.js';
import {
  CrmLogin,
  CrmTokens,
} from './generated/out/generated/tenant-tokens.js';

const { databaseUrl, tokenUrl, authorization, api } = JSON.parse(
  process.argv[2],
);
const connection = { proxy: false };

class LoginModule {}
Module({
  imports: [
    HttpClientModule.register(CrmLogin, {
      baseUrl: tokenUrl,
      headers: { authorization },
      connection,
    }),
  ],
  exports: [HttpClientModule],
})(LoginModule);

class Root {}
Module({
  imports: [
    DatabaseModule.forRoot({ url: databaseUrl }),
    HttpClientModule.register('crm', {
      imports: [LoginModule],
      baseUrl: api,
      auth: { bearer: CrmTokens },
      connection,
    }),
  ],
})(Root);

const app = await NestFactory.createApplicationContext(Root, {
  logger: ['error'],
});
const http = app.get(HttpClientFactory).get('crm');
const callFor = (partition) =>
  http
    .get('/', { partition })
    .catch((error) => ({ retryable: error.retryable, text: inspect(error) }));

process.on('disconnect', () => process.exit());
process.on('message', (tenants) => {
  void Promise.all(tenants.map(callFor)).then((replies) =>
    process.send(replies),
  );
});
process.send('ready');
