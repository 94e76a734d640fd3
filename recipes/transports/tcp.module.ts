import {
  Controller,
  Inject,
  Module,
  type INestApplication,
} from '@nestjs/common';
import { MessagePattern, Transport } from '@nestjs/microservices';
import { BackgroundTaskQueue } from 'nest-tasks-starter/background-task';
import { AppSetup } from 'nest-tasks-starter/scope';
import { ReportTask } from './report.task.js';

@Controller()
class ReportsHandler {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @MessagePattern('build')
  async build(): Promise<string> {
    return (await this.queue.enqueue(ReportTask)).id;
  }
}

@AppSetup()
class TcpSetup {
  constructor(@Inject('TCP_PORT') private readonly port: number) {}

  setUp(app: INestApplication): void {
    const options = { host: '127.0.0.1', port: this.port };
    app.connectMicroservice(
      { transport: Transport.TCP, options },
      { inheritAppConfig: true },
    );
  }
}

@Module({
  controllers: [ReportsHandler],
  providers: [TcpSetup, { provide: 'TCP_PORT', useValue: 3001 }],
})
export class TcpModule {}
