import {
  Task,
  TaskFailed,
  type TaskContext,
} from 'nest-tasks-starter/background-task';
import { Database } from 'nest-tasks-starter/database';
import { HttpClientError } from 'nest-tasks-starter/http-client';
import { z } from 'zod';
import { WebhookClient } from './webhook.client.js';

declare module 'nest-tasks-starter/database' {
  interface Tables {
    // `aliveAt` is the time of the last delivery, or of the endpoint's creation.
    endpoints: {
      id: number;
      url: string;
      secret: string;
      enabled: boolean;
      aliveAt: Date;
    };
  }
}

const THREE_DAYS = 3 * 86_400_000;
const message = z.object({ endpointId: z.int(), event: z.looseObject({}) });

@Task({
  name: 'webhooks.send',
  payload: message,
  access: 'admin',
  attempts: Infinity,
  expiresAfterMs: THREE_DAYS,
  backoff: { delayMs: 5000, maxDelayMs: 4 * 3_600_000 },
})
export class SendWebhookTask {
  constructor(
    private readonly database: Database,
    private readonly client: WebhookClient,
  ) {}

  async run(
    { endpointId, event }: z.infer<typeof message>,
    task: TaskContext,
  ): Promise<'delivered' | 'disabled'> {
    const { db } = this.database;
    const endpoint = await db
      .selectFrom('endpoints')
      .selectAll()
      .where('id', '=', endpointId)
      .executeTakeFirst();
    if (!endpoint?.enabled) return 'disabled';
    try {
      await this.client.post(endpoint, task.id, event);
    } catch (error) {
      // An error that is not `retryable`, such as a 404, would end the task. But the customer may mend its cause.
      if (error instanceof HttpClientError && !error.retryable)
        throw new Error('The webhook was not delivered', { cause: error });
      throw error;
    }
    await db
      .updateTable('endpoints')
      .set({ aliveAt: new Date() })
      .where('id', '=', endpointId)
      .execute();
    return 'delivered';
  }
}

@Task({ name: 'webhooks.disable-dead', on: TaskFailed })
export class DisableDeadEndpointTask {
  constructor(private readonly database: Database) {}

  async run({ name, error, payload }: TaskFailed): Promise<void> {
    if (name !== 'webhooks.send' || error.name !== 'TaskExpiredError') return;
    await this.database.db
      .updateTable('endpoints')
      .set({ enabled: false })
      .where('id', '=', message.parse(payload).endpointId)
      .where('aliveAt', '<', new Date(Date.now() - THREE_DAYS))
      .execute();
  }
}
