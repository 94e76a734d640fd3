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

  /** class-transformer recurses, and takes time by the square of an object's fields. */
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

  /** A route that reads another type itself, such as an upload, says so with `@ApiConsumes()`. */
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

/** Uploads and forms need no set-up in a plain Nest application, so their refusal names it. */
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
