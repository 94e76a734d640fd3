import { Inject } from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { Request } from 'express';
import session, { type SessionOptions } from 'express-session';
import { AuthStrategy, type Identity } from 'nest-tasks-starter/auth';
import { AppSetup } from 'nest-tasks-starter/scope';
import passport from 'passport';

declare global {
  namespace Express {
    /** What your `passport.deserializeUser` gives. */
    interface User {
      name: string;
      tenant: string;
      roles: string[];
    }
  }
}

@AppSetup()
@AuthStrategy()
export class SessionLogin {
  constructor(@Inject('SESSION') private readonly options: SessionOptions) {}

  setUp(app: NestExpressApplication): void {
    app.use(session(this.options), passport.session());
  }

  identify({ user }: Request): Identity | undefined {
    return (
      user && { subject: user.name, tenant: user.tenant, roles: user.roles }
    );
  }
}
