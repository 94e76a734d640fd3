import { Injectable } from '@nestjs/common';
import { IsString } from 'class-validator';
import { HttpClient } from 'nest-tasks-starter/http-client';

export class StatusReply {
  @IsString()
  status: string;
}

/** One class for one service. Its `HttpClient` retries, and validates each reply. */
@Injectable()
export class StatusClient {
  constructor(private readonly http: HttpClient) {}

  read(): Promise<StatusReply> {
    return this.http.get('/health/live', { response: StatusReply });
  }
}
