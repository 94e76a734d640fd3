import type { Type } from '@nestjs/common';
import { ApiExtension } from '@nestjs/swagger';

/** Who may call a route: anyone, or a signed-in caller with one of the roles, if any are listed. */
export type Access = 'public' | readonly string[];

/** The field of an OpenAPI operation that holds its `Access`. */
export const ACCESS_EXTENSION = 'x-access';

const ACCESS = Symbol('access');

/** Opens a route, or a controller's routes, to anyone. The caller stays anonymous there. */
export function Public(): ClassDecorator & MethodDecorator {
  return setAccess('public');
}

/** Admits only callers with one of the roles. On a method it replaces the controller's rule. */
export function Roles(
  ...roles: [string, ...string[]]
): ClassDecorator & MethodDecorator {
  return setAccess(roles);
}

/** The rule of a route. Without a decorator, any signed-in caller is admitted. */
export function accessOf(controller: Type, handler: object): Access {
  return (
    Reflect.getOwnMetadata(ACCESS, handler) ??
    Reflect.getMetadata(ACCESS, controller) ??
    []
  );
}

function setAccess(access: Access): ClassDecorator & MethodDecorator {
  return (target: object, _?: string | symbol, method?: PropertyDescriptor) => {
    const holder = method?.value ?? target;
    if (Reflect.hasOwnMetadata(ACCESS, holder))
      throw new Error(`${holder.name} takes only one @Public() or @Roles().`);
    Reflect.defineMetadata(ACCESS, access, holder);
    ApiExtension(ACCESS_EXTENSION, access)(holder);
  };
}
