import {
  applyDecorators,
  Injectable,
  UseInterceptors,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { ApiForbiddenResponse } from '@nestjs/swagger';
import type { Response } from 'express';
import type { Observable } from 'rxjs';
import { OperatorAccess } from './operator-access.service.js';

/** This is an interceptor, because interceptors run after whichever guard signs the caller in. */
@Injectable()
class OperatorCheck implements NestInterceptor {
  constructor(private readonly access: OperatorAccess) {}

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const response = context.switchToHttp().getResponse<Response>();
    const reads = ['GET', 'HEAD'].includes(response.req.method);
    this.access.require(reads ? 'read' : 'act');
    response.setHeader('Cache-Control', 'no-store');
    return next.handle();
  }
}

/** Opens a controller's routes to operators, and its GET routes also to viewers. No reply is cached. */
export function ForOperators(): ClassDecorator & MethodDecorator {
  return applyDecorators(
    UseInterceptors(OperatorCheck),
    ApiForbiddenResponse({
      description:
        "The caller lacks the operator's role. For a GET, the viewer's role is enough",
    }),
  );
}
