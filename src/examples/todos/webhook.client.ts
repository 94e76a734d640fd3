import { Injectable } from '@nestjs/common';
import { HttpClient } from 'nest-tasks-starter/http-client';
import { createHmac } from 'node:crypto';
import { TodosSettings } from './todos.settings.js';

export interface WebhookMessage {
  type: string;
  timestamp: Date;
  data: object;
}

/** Delivers messages signed as the Standard Webhooks specification says. */
@Injectable()
export class WebhookClient {
  constructor(
    private readonly http: HttpClient,
    private readonly settings: TodosSettings,
  ) {}

  get enabled(): boolean {
    return this.settings.WEBHOOK_URL !== undefined;
  }

  async deliver(id: string, message: WebhookMessage): Promise<void> {
    const body = JSON.stringify(message);
    const timestamp = String(Math.floor(Date.now() / 1000));
    const key = Buffer.from(
      this.settings.WEBHOOK_SECRET?.replace(/^whsec_/, '') ?? '',
      'base64',
    );
    const signature = createHmac('sha256', key)
      .update(`${id}.${timestamp}.${body}`)
      .digest('base64');
    await this.http.post('', {
      body,
      headers: {
        'content-type': 'application/json',
        'webhook-id': id,
        'webhook-timestamp': timestamp,
        'webhook-signature': `v1,${signature}`,
      },
      response: 'bytes', // any 2xx is a delivery, whatever its body
    });
  }
}
