import {
  SubscribeMessage,
  WebSocketGateway,
  type WsResponse,
} from '@nestjs/websockets';
import { BackgroundTaskQueue } from 'nest-tasks-starter/background-task';
import { ReportTask } from './report.task.js';

@WebSocketGateway()
export class ReportsGateway {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @SubscribeMessage('build')
  async build(): Promise<WsResponse<string>> {
    const { id } = await this.queue.enqueue(ReportTask);
    return { event: 'queued', data: id };
  }
}
