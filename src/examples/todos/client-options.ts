import { PermanentTaskError } from 'nest-tasks-starter/background-task';
import type { Settings } from 'nest-tasks-starter/config';
import type { HttpClientOptions } from 'nest-tasks-starter/http-client';
import type { ApplicationLifetime } from 'nest-tasks-starter/scope';
import { startDemoUpstream } from './demo-upstream.js';
import type { TodosSettings } from './todos.settings.js';

export async function todosClientOptions(
  {
    TODOS_API_URL: baseUrl,
    TODOS_API_TOKEN: token,
    TODOS_API_TIMEOUT_MS: deadlineMs,
  }: TodosSettings,
  { isProduction }: Settings,
  lifetime: ApplicationLifetime,
): Promise<HttpClientOptions> {
  const resilience = { deadlineMs };
  if (baseUrl)
    return { baseUrl, resilience, auth: token ? { bearer: token } : undefined };
  if (isProduction) return notConfigured('TODOS_API_URL');
  return {
    baseUrl: await startDemoUpstream(lifetime),
    resilience,
    connection: { proxy: false },
  };
}

export function webhookClientOptions({
  WEBHOOK_URL: baseUrl,
}: TodosSettings): HttpClientOptions {
  return baseUrl ? { baseUrl, maxRedirects: 0 } : notConfigured('WEBHOOK_URL');
}

/** A client that sends nothing, and fails each call with the name of the missing setting. */
function notConfigured(setting: string): HttpClientOptions {
  const handle = (): never => {
    throw new PermanentTaskError(`${setting} is not set`);
  };
  return { baseUrl: 'http://not-configured.invalid', handlers: [{ handle }] };
}
