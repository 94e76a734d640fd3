import type { INestApplication } from '@nestjs/common';
import { WsAdapter } from '@nestjs/platform-ws';
import { AppSetup } from 'nest-tasks-starter/scope';

@AppSetup()
export class WsSetup {
  setUp(app: INestApplication): void {
    app.useWebSocketAdapter(new WsAdapter(app));
  }
}
