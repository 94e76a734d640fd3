import {
  Controller,
  Headers,
  HttpCode,
  Post,
  RawBody,
  Body,
  UnauthorizedException,
} from '@nestjs/common';
import { Public } from 'nest-tasks-starter/auth';
import { BackgroundTaskQueue } from 'nest-tasks-starter/background-task';
import { Webhook } from 'standardwebhooks';
import { ApplyEventTask, type ProviderEvent } from './apply-event.task.js';

@Controller('v1/provider-events')
export class ProviderController {
  constructor(
    private readonly webhook: Webhook,
    private readonly queue: BackgroundTaskQueue,
  ) {}

  @Post()
  @Public()
  @HttpCode(204)
  async receive(
    @Headers() headers: Record<string, string>,
    @Body() event: Omit<ProviderEvent, 'id'>,
    @RawBody() bytes?: Buffer,
  ): Promise<void> {
    try {
      this.webhook.verify(bytes ?? '', headers);
    } catch {
      throw new UnauthorizedException('The signature is wrong or too old.');
    }
    // `enqueue` validates the event, and resolves once it is stored.
    await this.queue.enqueue(ApplyEventTask, {
      ...event,
      id: headers['webhook-id'],
    });
  }
}
