import { Injectable } from '@nestjs/common';
import {
  HttpClient,
  type HttpPage,
  type PagePosition,
} from 'nest-tasks-starter/http-client';
import { Todo } from './todo.dto.js';

/** The client of the upstream service: JSONPlaceholder, or any service with the same API. */
@Injectable()
export class TodosClient {
  constructor(private readonly http: HttpClient) {}

  find(id: number): Promise<Todo> {
    return this.http.get('/todos/{id}', { params: { id }, response: Todo });
  }

  pages(pageSize: number, from?: PagePosition): AsyncIterable<HttpPage<Todo>> {
    return this.http.paginate('/todos', {
      response: Todo,
      by: { page: '_page' },
      query: { _limit: pageSize },
      from,
    });
  }

  async setCompleted(id: number, completed: boolean): Promise<void> {
    await this.http.patch('/todos/{id}', {
      params: { id },
      body: { completed },
    });
  }
}
