import { Global, Injectable, Module, Scope } from '@nestjs/common';
import { JwtModule, JwtService } from '@nestjs/jwt';
import type { Request } from 'express';
import { AuthStrategy } from '../../src/auth/index.js';
import { eventually } from '../../src/testing/index.js';
import { JwtLogin } from '../login/jwt.login.js';
import { ReportTask } from '../transports/report.task.js';

const secret = 'a secret for tests';

export const tokenOf = (sub: string, ...roles: string[]) =>
  new JwtService({ secret }).sign({ sub, roles });
export const bearer = (sub: string, ...roles: string[]) => ({
  authorization: `Bearer ${tokenOf(sub, ...roles)}`,
});

/** A request-scoped provider that tells whether it has been disposed. */
@Injectable({ scope: Scope.REQUEST })
export class Resource implements Disposable {
  static readonly all: Resource[] = [];
  readonly id = Resource.all.push(this);
  disposals = 0;

  [Symbol.dispose]() {
    this.disposals++;
  }

  /** Its id, or an error once it is disposed. */
  use() {
    if (this.disposals) throw new Error('Used after disposal');
    return this.id;
  }
}

/** Waits until each resource made since the last call has been disposed once, and counts them. */
export async function allDisposed() {
  await eventually(() =>
    expect(Resource.all.filter(({ disposals }) => disposals !== 1)).toEqual([]),
  );
  return Resource.all.splice(0).length;
}

@AuthStrategy()
class CookieLogin {
  identify({ headers }: Request) {
    const subject = /^user=(\w+)/.exec(headers.cookie ?? '')?.[1];
    return subject ? { subject, roles: [] } : undefined;
  }
}

@Global()
@Module({
  imports: [JwtModule.register({ secret })],
  providers: [JwtLogin, CookieLogin, ReportTask, Resource],
  exports: [Resource],
})
export class ProbeModule {}
