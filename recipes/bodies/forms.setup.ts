import type { NestExpressApplication } from '@nestjs/platform-express';
import { AppSetup } from 'nest-tasks-starter/scope';

@AppSetup()
export class FormsSetup {
  setUp(app: NestExpressApplication): void {
    app.useBodyParser('urlencoded', { limit: 10_000 });
  }
}
