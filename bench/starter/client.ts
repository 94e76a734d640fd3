import { Injectable } from '@nestjs/common';
import { IsBoolean, IsInt, IsString } from 'class-validator';
import { HttpClient, HttpClientModule } from '../../src/http-client/index.js';
import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';
import { core, start } from './start.js';

class Todo {
  @IsInt() id: number;
  @IsInt() userId: number;
  @IsString() title: string;
  @IsBoolean() completed: boolean;
}

@Injectable()
class TodosClient {
  constructor(private readonly http: HttpClient) {}

  find(id: number): Promise<Todo> {
    return this.http.get('/todos/{id}', { params: { id }, response: Todo });
  }
}

const baseUrl = String(process.env.UPSTREAM_URL);
const get = await start({
  imports: [...core, HttpClientModule.register(TodosClient, { baseUrl })],
});
const client = get(TodosClient);

expose(clientCommands((id: number) => client.find(id)));
