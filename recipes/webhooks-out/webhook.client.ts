import { Injectable } from '@nestjs/common';
import { HttpClient, HttpClientModule } from 'nest-tasks-starter/http-client';
import { Webhook } from 'standardwebhooks';

@Injectable()
export class WebhookClient {
  constructor(private readonly http: HttpClient) {}

  async post(
    to: { url: string; secret: string },
    id: string,
    event: object,
  ): Promise<void> {
    const body = JSON.stringify(event);
    const now = new Date();
    await this.http.post('', {
      baseUrl: to.url,
      body,
      headers: {
        'content-type': 'application/json',
        'webhook-id': id,
        'webhook-timestamp': String(Math.floor(now.getTime() / 1000)),
        'webhook-signature': new Webhook(to.secret).sign(id, now, body),
      },
      response: 'bytes', // the body of a 2xx need not be JSON
    });
  }
}

// Customers choose the URLs, so the client must not reach your own network.
export const WebhookClientModule = HttpClientModule.register(WebhookClient, {
  origins: 'public',
});
