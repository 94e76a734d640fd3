import { Injectable, Scope } from '@nestjs/common';
import { UnitOfWork } from '../../src/database/index.js';
import { ScopeRunner } from '../../src/scope/index.js';
import { expose } from '../shared/expose.js';
import { perSecond } from '../shared/load.js';
import { core, start } from './start.js';

let disposed = 0;

@Injectable()
class Repository implements Disposable {
  constructor(readonly unitOfWork: UnitOfWork) {}

  [Symbol.dispose](): void {
    disposed++;
  }
}

const unused = Array.from(
  { length: Number(process.env.UNUSED) },
  (_, index) => ({
    provide: `unused ${index}`,
    scope: Scope.REQUEST,
    useClass: class extends Repository {},
  }),
);

const get = await start({ imports: core, providers: [Repository, ...unused] });
const scopes = get(ScopeRunner);

expose({
  async open(count: number) {
    disposed = 0;
    const rate = await perSecond(count, 1, () =>
      scopes.run(Repository, () => {}),
    );
    return { micros: 1e6 / rate, disposed };
  },
});
