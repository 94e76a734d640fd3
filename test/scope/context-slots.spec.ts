import { Injectable, Scope } from '@nestjs/common';
import { ContextIdFactory } from '@nestjs/core';
import { Test } from '@nestjs/testing';
import { inspect } from 'node:util';
import '../../src/scope/context-slots.js';

@Injectable({ scope: Scope.REQUEST })
class Session {}

it('keeps a scoped instance on its context, where Nest finds it again', async () => {
  const app = await Test.createTestingModule({
    providers: [Session],
  }).compile();
  const [context, other] = [
    ContextIdFactory.create(),
    ContextIdFactory.create(),
  ];
  const session = await app.resolve(Session, context);
  expect(inspect(context, { depth: 3 })).toContain('instance: Session {}');
  expect(await app.resolve(Session, context)).toBe(session);
  expect(await app.resolve(Session, other)).not.toBe(session);
});
