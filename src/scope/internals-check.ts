import {
  Scope,
  UseFilters,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { ContextIdFactory } from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import { fieldOf } from '../common/index.js';
import { ambient, detached } from './ambient.js';
import { constructed } from './disposal.js';
import {
  BaseExceptionFilterContext,
  changedInternal,
  EXCEPTION_FILTERS_METADATA,
  GuardsConsumer,
  hasMethods,
  InstanceWrapper,
  InterceptorsConsumer,
  REQUEST_CONTEXT_ID,
} from './nest-internals.js';

interface Internal {
  name: string;
  /** Completes "nest-tasks-starter needs it to ...". */
  purpose: string;
  /** Tries the internal, with our wrapper around it, on objects that no application sees. */
  works(): boolean | Promise<boolean>;
}

class Probe {
  handle(this: void): void {}
  catch(): void {}
}

const INTERNALS: Internal[] = [
  {
    name: 'InstanceWrapper',
    purpose: 'dispose request-scoped providers',
    async works() {
      const context = ContextIdFactory.create();
      const [scoped, transient] = [Scope.REQUEST, Scope.TRANSIENT].map(
        (scope) => new InstanceWrapper({ metatype: Probe, scope }),
      );
      const slot = scoped.getInstanceByContextId(context);
      transient.getInstanceByContextId(context, 'inquirer');
      return (
        (await constructed(context)) === 2 &&
        slot.isResolved === false &&
        slot.isPending === false &&
        scoped.isFactory === false &&
        hasMethods(
          scoped,
          'getCtorMetadata',
          'getPropertiesMetadata',
          'removeInstanceByContextId',
        )
      );
    },
  },
  {
    name: 'REQUEST_CONTEXT_ID',
    purpose: 'find the providers of a request',
    works() {
      const context = ContextIdFactory.create();
      const request = { [REQUEST_CONTEXT_ID]: context };
      return ContextIdFactory.getByRequest(request) === context;
    },
  },
  {
    name: 'GuardsConsumer.tryActivate',
    purpose: 'run guards as the right caller',
    async works() {
      let scoped = false;
      const canActivate = (context: ExecutionContext): boolean =>
        (scoped = isScopedMessage(context));
      const probe = new Probe();
      await new GuardsConsumer().tryActivate(
        [{ canActivate }],
        [{}, {}],
        probe,
        probe.handle,
        'rpc',
      );
      return scoped;
    },
  },
  {
    name: 'InterceptorsConsumer.intercept',
    purpose: 'run interceptors and handlers as the right caller',
    async works() {
      let scoped = false;
      const interceptor: NestInterceptor = {
        intercept(context, next) {
          scoped = isScopedMessage(context);
          return next.handle();
        },
      };
      const probe = new Probe();
      const replies = await new InterceptorsConsumer().intercept(
        [interceptor],
        [{}, {}],
        probe,
        probe.handle,
        async () => 'handled',
        'rpc',
      );
      if (!isObservable(replies)) return false;
      return (await lastValueFrom(replies)) === 'handled' && scoped;
    },
  },
  {
    name: 'BaseExceptionFilterContext.createConcreteContext',
    purpose: 'run exception filters as the right caller',
    works() {
      const filters: InstanceType<typeof BaseExceptionFilterContext> =
        Reflect.construct(BaseExceptionFilterContext, []);
      const made: unknown[] = filters.createConcreteContext([new Probe()]);
      return typeof fieldOf(made[0], 'func') === 'function';
    },
  },
  {
    name: 'EXCEPTION_FILTERS_METADATA',
    purpose: 'tell whether a gateway has filters of its own',
    works() {
      class Filtered {}
      UseFilters(new Probe())(Filtered);
      return Reflect.hasMetadata(EXCEPTION_FILTERS_METADATA, Filtered);
    },
  },
];

/**
 * Fails start-up, by name, if Nest has changed an internal without which a result would be wrong.
 * Internals that exist only on a running application are checked where they are used.
 */
export async function checkInternals(): Promise<void> {
  for (const internal of INTERNALS) {
    const works = await detached(async () => internal.works()).catch(
      () => false,
    );
    if (!works) throw changedInternal(internal.name, internal.purpose);
  }
}

function isScopedMessage(context: ExecutionContext): boolean {
  return context.getType() === 'rpc' && ambient().scope !== undefined;
}
