import type { Request } from 'express';
import { AuthStrategy, type Identity } from 'nest-tasks-starter/auth';
import passport from 'passport';

/** What the `validate` of your `PassportStrategy` returns. */
interface User {
  id: number;
  roles: string[];
}

@AuthStrategy()
export class PassportLogin {
  async identify(request: Request): Promise<Identity | undefined> {
    const user = await new Promise<User | false>((resolve, reject) => {
      const done = (error: unknown, found: User | false): void =>
        error ? reject(error) : resolve(found);
      passport.authenticate('jwt', done)(request, request.res, reject);
    });
    return user ? { subject: `${user.id}`, roles: user.roles } : undefined;
  }
}
