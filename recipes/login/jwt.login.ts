import { JwtService } from '@nestjs/jwt';
import type { Request } from 'express';
import { AuthStrategy, type Identity } from 'nest-tasks-starter/auth';

@AuthStrategy()
export class JwtLogin {
  constructor(private readonly jwt: JwtService) {}

  async identify(request: Request): Promise<Identity | undefined> {
    const token = request.get('Authorization')?.replace(/^Bearer /i, '');
    const claims = await this.jwt
      .verifyAsync<{ sub: string | number; roles?: string[] }>(token ?? '')
      .catch(() => undefined); // not ours: it may be an API key
    return (
      claims && { subject: claims.sub.toString(), roles: claims.roles ?? [] }
    );
  }
}
