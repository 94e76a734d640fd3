import {
  HttpException,
  Injectable,
  ServiceUnavailableException,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
  type OnModuleInit,
} from '@nestjs/common';
import { HttpAdapterHost, type ContextId } from '@nestjs/core';
import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { finalize, Observable, takeUntil } from 'rxjs';
import { InFlight } from '../common/index.js';
import { withAmbient, type ScopeState } from './ambient.js';
import { ApplicationLifetime } from './application-lifetime.service.js';
import { bindScope } from './bound-scope.js';
import { Cancellation } from './cancellation.js';
import { disposeContext } from './disposal.js';
import { runLayersAsSteps } from './express-steps.js';
import { isHeld } from './message-contexts.js';
import { REQUEST_CONTEXT_ID } from './nest-internals.js';

const REQUEST_ID = /^[\w.:@/+=-]{1,128}$/;
const TRACEPARENT = /^[\da-f]{2}-[\da-f]{32}-[\da-f]{16}-[\da-f]{2}$/;
const OPEN_SCOPE = Symbol('open scope');

type Request = IncomingMessage & {
  [REQUEST_CONTEXT_ID]?: ContextId;
  /** `holds` counts the open response and the running controller. The scope ends when it reaches 0. */
  [OPEN_SCOPE]?: { scope: ScopeState; holds: number };
};

/**
 * Gives each HTTP request its caller, and disposes its request-scoped providers once the response
 * is closed and the controller has ended, whichever comes last.
 */
@Injectable()
export class RequestScopes implements NestInterceptor, OnModuleInit {
  /** The requests and message handlers that a shutdown waits for. */
  readonly inFlight = new InFlight();

  constructor(
    private readonly adapterHost: HttpAdapterHost,
    private readonly lifetime: ApplicationLifetime,
  ) {
    // Mounted before the body parser, so that the parser's errors have a correlation id too.
    adapterHost.init$.subscribe(() =>
      adapterHost.httpAdapter?.use(this.open.bind(this)),
    );
    lifetime.onShutdown('work', () => this.inFlight.idle());
  }

  onModuleInit(): void {
    const adapter = this.adapterHost.httpAdapter;
    if (adapter?.getType() === 'express') runLayersAsSteps(adapter);
  }

  intercept(context: ExecutionContext, next: CallHandler): Observable<unknown> {
    const request = context.switchToHttp().getRequest<Request | undefined>();
    const open = context.getType() === 'http' && request?.[OPEN_SCOPE];
    if (!open) return next.handle();
    if (open.holds === 0) {
      // The client hung up during the guards, which ended the scope. So the controller must not start.
      void this.dispose(request, open.scope);
      throw hangUp();
    }
    open.holds++;
    return next.handle().pipe(finalize(() => this.release(request)));
  }

  /** Fails a handler's stream when the grace period is over, since it may have no end of its own. */
  withinGrace(replies: Observable<unknown>): Observable<unknown> {
    const overdue = new Observable((subscriber) =>
      this.lifetime.graceOver.subscribe(() =>
        subscriber.error(
          new ServiceUnavailableException('This process is shutting down.'),
        ),
      ),
    );
    return replies.pipe(takeUntil(overdue));
  }

  private open(
    request: Request,
    response: ServerResponse,
    next: () => void,
  ): void {
    const correlationId =
      header(request, 'x-request-id', REQUEST_ID) ?? randomUUID();
    const traceparent = header(request, 'traceparent', TRACEPARENT);
    const scope: ScopeState = {
      caller: { roles: [], correlationId },
      cancellation: new Cancellation(),
      trace: traceparent ? { traceparent } : undefined,
    };
    request[OPEN_SCOPE] = { scope, holds: 1 };
    bindScope(request, scope);
    this.inFlight.enter();
    response.setHeader('X-Request-Id', correlationId);
    response.once('close', () => {
      // A hang-up cancels only GET and HEAD. Other requests run to their end, so that a write is not
      // left half done.
      if (
        !response.writableEnded &&
        ['GET', 'HEAD'].includes(request.method ?? '')
      ) {
        scope.cancellation.cancel(hangUp());
      }
      this.release(request);
    });
    withAmbient({ scope }, next);
  }

  private release(request: Request): void {
    const open = request[OPEN_SCOPE];
    if (!open || --open.holds > 0) return;
    void this.dispose(request, open.scope).then(() => this.inFlight.leave());
  }

  private async dispose(request: Request, scope: ScopeState): Promise<void> {
    const contextId = request[REQUEST_CONTEXT_ID];
    if (contextId && !isHeld(contextId))
      await withAmbient({ scope }, () => disposeContext(contextId));
  }
}

/** The header's value if it has the given form. It is copied into logs, tasks and calls, so nothing else is taken. */
function header(
  request: Request,
  name: string,
  form: RegExp,
): string | undefined {
  const value = request.headers[name];
  return typeof value === 'string' && form.test(value) ? value : undefined;
}

/** 499 is nginx's status for a client that hung up. A 5xx would be logged as this application's fault. */
function hangUp(): HttpException {
  return new HttpException('The client closed the connection.', 499);
}
