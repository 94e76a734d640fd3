import {
  BullModule,
  getQueueToken,
  InjectQueue,
  Processor,
  WorkerHost,
} from '@nestjs/bullmq';
import {
  Body,
  Controller,
  HttpCode,
  Injectable,
  Post,
  Scope,
} from '@nestjs/common';
import {
  createPostgresBackend,
  Queue,
  setDefaultBackendFactory,
  type BackendFactory,
  type ConnectionOptions,
  type Job,
} from 'bullmq';
import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import { expose } from '../shared/expose.js';
import { CONCURRENCY, POOL_SIZE } from '../shared/load.js';
import { queueCommands, ran } from '../shared/tasks.js';
import { start } from './start.js';

interface Mark {
  n: number;
}

const { DATABASE_URL, REDIS_URL, ROLE, HANDLER } = process.env;
const database = { connectionString: DATABASE_URL, max: POOL_SIZE };
const db = new Kysely<{ marks: Mark }>({
  dialect: new PostgresDialect({ pool: new pg.Pool(database) }),
});

@Injectable({ scope: Scope.REQUEST })
class MarkRepository {
  async add({ n }: Mark): Promise<void> {
    await db.insertInto('marks').values({ n }).execute();
  }
}

@Processor(
  { name: 'tasks', scope: Scope.REQUEST },
  { concurrency: CONCURRENCY },
)
class ScopedProcessor extends WorkerHost {
  constructor(private readonly marks: MarkRepository) {
    super();
  }

  async process(job: Job<Mark>): Promise<void> {
    await this.marks.add(job.data);
    ran();
  }
}

@Processor('tasks', { concurrency: CONCURRENCY })
class SingletonProcessor extends WorkerHost {
  async process(): Promise<void> {
    ran();
  }
}

@Controller('marks')
class MarksController {
  constructor(@InjectQueue('tasks') private readonly queue: Queue) {}

  @Post()
  @HttpCode(202)
  async add(@Body() mark: Mark): Promise<{ id?: string }> {
    const { id } = await this.queue.add('mark', mark);
    return { id };
  }
}

if (!REDIS_URL)
  setDefaultBackendFactory(createPostgresBackend as BackendFactory);
const connection = REDIS_URL
  ? { url: REDIS_URL }
  : ({ ...database, migrate: true } as ConnectionOptions);
const processor = HANDLER === 'scoped' ? ScopedProcessor : SingletonProcessor;

const app = await start({
  imports: [
    BullModule.forRoot({ connection }),
    BullModule.registerQueue({ name: 'tasks' }),
  ],
  controllers: [MarksController],
  providers: ROLE === 'api' ? [] : [MarkRepository, processor],
});
const queue = app.get<Queue>(getQueueToken('tasks'));
await queue.waitUntilReady();

expose(
  queueCommands(
    queue,
    (mark: Mark) => queue.add('mark', mark),
    (marks: Mark[]) =>
      queue.addBulk(marks.map((data) => ({ name: 'mark', data }))),
  ),
);
