import { Injectable, Scope } from '@nestjs/common';
import { InstanceWrapper } from '@nestjs/core/internal';
import { Test } from '@nestjs/testing';

@Injectable({ scope: Scope.REQUEST })
class Session {
  disposed = false;

  [Symbol.dispose]() {
    this.disposed = true;
  }
}

it('leaves Nest as it is, and still works, when Nest stores its instances in another way', async () => {
  // A Nest that uses more of the WeakMap than the stand-in has.
  const { prototype } = InstanceWrapper;
  const original = Reflect.get(prototype, 'setInstanceByContextId');
  const changed: typeof original = function (this: object, ...given) {
    WeakMap.prototype.has.call(Reflect.get(this, 'values'), given[0]);
    original.apply(this, given);
  };
  prototype.setInstanceByContextId = changed;

  const { ScopeModule, ScopeRunner } = await import('../../src/scope/index.js');
  expect(Reflect.get(prototype, 'setInstanceByContextId')).toBe(changed);
  const app = await Test.createTestingModule({
    imports: [ScopeModule],
    providers: [Session],
  }).compile();
  await app.init();
  const session = await app.get(ScopeRunner).run(Session, (made) => made);
  expect(session.disposed).toBe(true);
  await app.close();
});
