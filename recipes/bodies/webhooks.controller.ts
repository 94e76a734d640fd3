import {
  Controller,
  Headers,
  Inject,
  Post,
  RawBody,
  UnauthorizedException,
} from '@nestjs/common';
import { Public } from 'nest-tasks-starter/auth';
import { createHmac, timingSafeEqual } from 'node:crypto';

@Controller('v1/webhooks')
export class WebhooksController {
  constructor(@Inject('WEBHOOK_SECRET') private readonly secret: string) {}

  @Post()
  @Public()
  receive(
    @RawBody() body?: Buffer,
    @Headers('X-Signature') hex?: string,
  ): void {
    const sent = Buffer.from(hex ?? '', 'hex');
    const right = createHmac('sha256', this.secret)
      .update(body ?? '')
      .digest();
    if (sent.length !== right.length || !timingSafeEqual(sent, right))
      throw new UnauthorizedException('The signature is wrong.');
  }
}
