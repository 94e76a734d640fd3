// Disposes the request-scoped providers of gateways, microservices and GraphQL, which Nest never does.
// Such providers live in a context, and each context has an owner: a gateway's client, a
// microservice's message context or a GraphQL context. A context is disposed when nothing holds it.
import { ContextIdFactory, type ContextId } from '@nestjs/core';
import { ServerResponse } from 'node:http';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { fieldOf } from '../common/index.js';
import { constructed, disposeContext } from './disposal.js';
import { REQUEST_CONTEXT_ID } from './nest-internals.js';
import { disconnectionOf } from './socket-connections.service.js';

/** How long a gateway's `handleDisconnect` keeps its providers, and how often we check whether it has ended. */
const DISCONNECT_HOOK_MS = 30_000;
const DISCONNECT_POLL_MS = 10;

/** The context of each owner. An owner whose handlers use only singletons has none. */
const contexts = new WeakMap<object, ContextId>();
const holds = new WeakMap<ContextId, number>();

/** Whether a resolver still holds the context. If so, the context is disposed when that hold ends. */
export function isHeld(contextId: ContextId): boolean {
  return Boolean(holds.get(contextId));
}

/**
 * Keeps the owner's providers until the returned function is called. There are short gaps with no hold
 * between a constructor, a guard and a handler, and between a resolver and its fields. So that the
 * providers survive those gaps, a hold ends one turn of the event loop late, after the next hold has
 * begun.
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
    // Nest gives no sign when a GraphQL operation on a socket ends. Its context therefore stays usable,
    // and a later field gets new providers.
    if (!isHeld(contextId)) await disposeContext(contextId, { reusable: true });
  };
}

/** Resolves once a turn of the event loop has passed in which Nest made no instance for the context. */
async function settled(contextId: ContextId): Promise<void> {
  for (let before = -1, now = 0; now !== before;) {
    await setImmediate();
    [before, now] = [now, await constructed(contextId)];
  }
}

// Every transport calls `getByRequest` before it makes a provider, so this wrapper sees every context.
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

/** The owner for what a transport passed to `getByRequest`. An HTTP request or a user's own object has none. */
function ownerOf(request: unknown, props?: string[]): object | undefined {
  if (typeof request !== 'object' || !request) return undefined;
  // Only @nestjs/graphql looks for the context under `req`.
  if (props?.[0] === 'req' || disconnectionOf(request)) return request;
  if (request.constructor?.name !== 'RequestContextHost') return undefined;
  const context = fieldOf(request, 'context');
  return typeof context === 'object' && context ? context : {};
}

/** Resolves when a gateway's client has disconnected, or a GraphQL operation's HTTP response has closed. */
async function endOf(owner: object, contextId: ContextId): Promise<void> {
  const response = fieldOf(fieldOf(owner, 'req'), 'res');
  if (response instanceof ServerResponse && !response.closed)
    await new Promise((resolve) => response.once('close', resolve));

  if (!disconnectionOf(owner)) return;
  await disconnectionOf(owner);
  // The only sign that the last `handleDisconnect` has ended is that Nest takes the context off the client.
  const deadline = Date.now() + DISCONNECT_HOOK_MS;
  while (
    Reflect.get(owner, REQUEST_CONTEXT_ID) === contextId &&
    Date.now() < deadline
  ) {
    await setTimeout(DISCONNECT_POLL_MS, undefined, { ref: false });
  }
}
