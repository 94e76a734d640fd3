import { ApplicationConfig, ContextIdFactory } from '@nestjs/core';
import {
  BaseExceptionFilterContext,
  GuardsConsumer,
  InstanceWrapper,
  InterceptorsConsumer,
} from '@nestjs/core/internal';
import { Test } from '@nestjs/testing';
import express from 'express';
import { StartupError } from '../../src/common/index.js';
import { ScopeModule } from '../../src/scope/index.js';

async function start() {
  const module = await Test.createTestingModule({
    imports: [ScopeModule],
  }).compile();
  const app = module.createNestApplication({ logger: false });
  await app.init();
  await app.close();
}

const layer = Object.getPrototypeOf(express.Router().use(() => {}).stack[0]);

it('starts on the installed version of Nest', async () => {
  await expect(start()).resolves.toBeUndefined();
});

it.each<[string, object, string, unknown]>([
  [
    'InstanceWrapper',
    InstanceWrapper.prototype,
    'removeInstanceByContextId',
    undefined,
  ],
  [
    'InstanceWrapper',
    InstanceWrapper.prototype,
    'cloneTransientInstance',
    () => ({}),
  ],
  ['REQUEST_CONTEXT_ID', ContextIdFactory, 'getByRequest', () => ({ id: 1 })],
  [
    'GuardsConsumer.tryActivate',
    GuardsConsumer.prototype,
    'tryActivate',
    undefined,
  ],
  [
    'GuardsConsumer.tryActivate',
    GuardsConsumer.prototype,
    'createContext',
    () => ({ setType() {}, getType: () => 'http' }),
  ],
  [
    'InterceptorsConsumer.intercept',
    InterceptorsConsumer.prototype,
    'intercept',
    async () => 'no Observable',
  ],
  [
    'BaseExceptionFilterContext.createConcreteContext',
    BaseExceptionFilterContext.prototype,
    'createConcreteContext',
    (filters: unknown[]) => filters,
  ],
  [
    'ApplicationConfig.setIoAdapter',
    ApplicationConfig.prototype,
    'setIoAdapter',
    undefined,
  ],
  ["Express's Layer.handleRequest", layer, 'handleRequest', undefined],
])(
  'fails start-up by name when %s has changed',
  async (name, target, member, changed) => {
    const original = Reflect.get(target, member);
    Reflect.set(target, member, changed);
    const error = await start().catch((error: unknown) => error);
    Reflect.set(target, member, original);
    expect(error).toBeInstanceOf(StartupError);
    expect(String(error)).toContain(name);
  },
);
