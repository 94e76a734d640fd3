import {
  BadRequestException,
  Injectable,
  UnsupportedMediaTypeException,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { DECORATORS } from '@nestjs/swagger';
import type { Request } from 'express';
import { Settings } from '../config/index.js';

/** Refuses a body that nothing would read, or whose shape would make validation costly. */
@Injectable()
export class BodyGuard implements CanActivate {
  constructor(
    private readonly settings: Settings,
    private readonly reflector: Reflector,
  ) {}

  canActivate(context: ExecutionContext): boolean | Promise<boolean> {
    if (context.getType() !== 'http') return true;
    const { body, headers } = context.getArgByIndex<Request>(0);
    if (body !== undefined) this.checkShape(body, 1);
    else if (Number(headers['content-length']) || headers['transfer-encoding'])
      return this.checkUnparsed(context);
    return true;
  }

  /**
   * Limits the body's depth and the number of fields in each object. Validation uses class-transformer,
   * which recurses, and whose time grows with the square of an object's field count.
   */
  private checkShape(value: unknown, depth: number): void {
    if (typeof value !== 'object' || !value || Buffer.isBuffer(value)) return;
    const { MAX_BODY_DEPTH, MAX_BODY_FIELDS } = this.settings;
    if (depth > MAX_BODY_DEPTH) {
      throw new BadRequestException(
        `The body is nested more than ${MAX_BODY_DEPTH} levels deep (MAX_BODY_DEPTH).`,
      );
    }
    const children = Array.isArray(value) ? value : Object.values(value);
    if (!Array.isArray(value) && children.length > MAX_BODY_FIELDS) {
      throw new BadRequestException(
        `An object in the body has more than ${MAX_BODY_FIELDS} fields (MAX_BODY_FIELDS).`,
      );
    }
    for (const child of children) this.checkShape(child, depth + 1);
  }

  /**
   * Refuses a body that no parser has read, unless the route declares its content type with
   * `@ApiConsumes()`. Such a route reads the body itself, as an upload does.
   */
  private async checkUnparsed(context: ExecutionContext): Promise<boolean> {
    const request = context.getArgByIndex<Request>(0);
    const types = this.reflector.getAllAndOverride<string[] | undefined>(
      DECORATORS.API_CONSUMES,
      [context.getHandler(), context.getClass()],
    ) ?? ['application/json'];
    if (request.is(types) || (await isEmpty(request))) return true;
    throw new UnsupportedMediaTypeException(
      `Send the body with the Content-Type ${types.join(' or ')}.${fixFor(request)}`,
    );
  }
}

/**
 * The hint to add to a 415. A plain Nest application accepts uploads and forms without any set-up, so a
 * developer may not expect the refusal.
 */
function fixFor(request: Request): string {
  if (request.is('multipart/form-data'))
    return " A route that takes uploads needs @ApiConsumes('multipart/form-data').";
  if (request.is('urlencoded'))
    return " Forms need app.useBodyParser('urlencoded') in an @AppSetup().";
  return '';
}

/** A chunked body does not state its length, so only its first chunk or its end can tell. */
async function isEmpty(request: Request): Promise<boolean> {
  if (request.headers['content-length']) return false;
  return new Promise((resolve) =>
    request.once('data', () => resolve(false)).once('end', () => resolve(true)),
  );
}
