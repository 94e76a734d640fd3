import { ContextIdFactory, type ContextId } from '@nestjs/core';
import { REQUEST_CONTEXT_ID } from '@nestjs/core/router/request/request-constants.js';
import { ServerResponse } from 'node:http';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { constructed, disposeContext } from './disposal.js';
import { disconnectionOf } from './socket-connections.service.js';

/** How long a gateway's `handleDisconnect` keeps its providers, and how often its end is looked for. */
const DISCONNECT_HOOK_MS = 30_000;
const DISCONNECT_POLL_MS = 10;

/** The context of each gateway client, microservice message and GraphQL operation that has one. */
const contexts = new WeakMap<object, ContextId>();
const holds = new WeakMap<ContextId, number>();

/** Whether a resolver still needs the context, and will have it disposed. */
export function isHeld(contextId: ContextId): boolean {
  return Boolean(holds.get(contextId));
}

/**
 * Keeps the request-scoped providers of a client, message or operation until the result is called.
 * They are disposed when nothing has held them for a turn of the event loop, which bridges the
 * steps from constructor to guard to handler, and from a resolver to its fields.
 */
export function holdContextOf(owner: object): () => Promise<void> {
  const contextId = contexts.get(owner);
  if (!contextId) return async () => {};
  const count = (change: number): unknown =>
    holds.set(contextId, (holds.get(contextId) ?? 0) + change);
  count(1);
  return async () => {
    await settled(contextId);
    count(-1);
    // An operation on a socket tells nobody when it ends, so a later field gets new providers.
    if (!isHeld(contextId)) await disposeContext(contextId, { reusable: true });
  };
}

/** Resolves once a turn of the event loop has passed in which nothing was being made. */
async function settled(contextId: ContextId): Promise<void> {
  for (let before = -1, now = 0; now !== before;) {
    await setImmediate();
    [before, now] = [now, await constructed(contextId)];
  }
}

// Every transport asks for its context here, before it makes any provider, and none disposes it.
const getByRequest = ContextIdFactory.getByRequest.bind(ContextIdFactory);

ContextIdFactory.getByRequest = (request, propsToInspect) => {
  const contextId = getByRequest(request, propsToInspect);
  const owner = ownerOf(request, propsToInspect);
  if (!owner) return contextId;
  const isNew = contexts.get(owner) !== contextId;
  contexts.set(owner, contextId);
  const release = holdContextOf(owner);
  void (isNew ? endOf(owner, contextId).then(release) : release());
  return contextId;
};

/** What a handler's arguments will hold of the request. HTTP's and the user's own have no owner. */
function ownerOf(request: unknown, props?: string[]): object | undefined {
  if (typeof request !== 'object' || !request) return undefined;
  // Only @nestjs/graphql looks for the context under `req`.
  if (props?.[0] === 'req' || disconnectionOf(request)) return request;
  if (request.constructor?.name !== 'RequestContextHost') return undefined;
  return Object(Reflect.get(request, 'context'));
}

/** A connection keeps its providers while it is open, and so does an operation's HTTP response. */
async function endOf(owner: object, contextId: ContextId): Promise<void> {
  const response: unknown = Reflect.get(owner, 'req')?.res;
  if (response instanceof ServerResponse && !response.closed)
    await new Promise((resolve) => response.once('close', resolve));

  if (!disconnectionOf(owner)) return;
  await disconnectionOf(owner);
  // Nest takes the context off the client after the last `handleDisconnect`, and gives no other sign.
  const deadline = Date.now() + DISCONNECT_HOOK_MS;
  while (
    Reflect.get(owner, REQUEST_CONTEXT_ID) === contextId &&
    Date.now() < deadline
  ) {
    await setTimeout(DISCONNECT_POLL_MS, undefined, { ref: false });
  }
}
