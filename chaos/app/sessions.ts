import {
  ServiceUnavailableException,
  type OnApplicationShutdown,
} from '@nestjs/common';
import type { NestExpressApplication } from '@nestjs/platform-express';
import type { NextFunction, Request, Response } from 'express';
import pg from 'pg';
import { AuthStrategy, type Identity } from '../../src/auth/index.js';
import { AppSetup } from '../../src/scope/index.js';

/**
 * Signs users in as Passport's `deserializeUser` often does: it calls `next()` from a callback of
 * the application's own pool. Node runs that callback in the context of the request that opened the
 * connection, which with so few connections is nearly always another user's.
 */
@AppSetup()
@AuthStrategy()
export class Sessions implements OnApplicationShutdown {
  private readonly subjects = new WeakMap<Request, string>();
  private readonly pool = new pg.Pool({
    connectionString: process.env.DATABASE_URL,
    max: 2,
    connectionTimeoutMillis: 2000,
    query_timeout: 2000,
  }).on('error', () => {});

  setUp(app: NestExpressApplication): void {
    app.use((request: Request, _response: Response, next: NextFunction) => {
      const token = request.get('x-session');
      if (!token) return next();
      this.pool.query<{ subject: string }>(
        'select subject from sessions where token = $1',
        [token],
        (error, found) => {
          if (error) return next(new ServiceUnavailableException());
          for (const { subject } of found.rows)
            this.subjects.set(request, subject);
          next();
        },
      );
    });
  }

  identify(request: Request): Identity | undefined {
    const subject = this.subjects.get(request);
    return subject ? { subject, roles: ['user'] } : undefined;
  }

  async onApplicationShutdown(): Promise<void> {
    await this.pool.end();
  }
}
