import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { Module } from '@nestjs/common';
import { GraphQLModule, Mutation, Query, Resolver } from '@nestjs/graphql';
import { Public } from 'nest-tasks-starter/auth';
import { BackgroundTaskQueue } from 'nest-tasks-starter/background-task';
import { ReportTask } from './report.task.js';

@Resolver()
class ReportsResolver {
  constructor(private readonly queue: BackgroundTaskQueue) {}

  @Query(() => String)
  @Public()
  about(): string {
    return 'Reports';
  }

  @Mutation(() => String)
  async buildReport(): Promise<string> {
    return (await this.queue.enqueue(ReportTask)).id;
  }
}

@Module({
  imports: [
    GraphQLModule.forRoot<ApolloDriverConfig>({
      driver: ApolloDriver,
      autoSchemaFile: true,
      fieldResolverEnhancers: ['guards'],
      subscriptions: { 'graphql-ws': true },
    }),
  ],
  providers: [ReportsResolver],
})
export class GraphqlModule {}
