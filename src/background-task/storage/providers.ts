import type { Provider } from '@nestjs/common';
import { Database } from '../../database/index.js';
import { ApplicationLifetime } from '../../scope/index.js';
import { TaskSettings } from '../background-task.options.js';
import { TaskActions } from './actions.repository.js';
import { FleetLocks } from './fleet-locks.service.js';
import { BulkLeases } from './holds/bulk-leases.repository.js';
import { Edits } from './holds/edits.repository.js';
import { HoldMoves } from './holds/hold-moves.repository.js';
import { HoldReleases } from './holds/hold-releases.repository.js';
import { HoldRetention } from './holds/hold-retention.repository.js';
import { HoldSearch } from './holds/hold-search.repository.js';
import { HoldTable } from './holds/hold-table.js';
import { Holds } from './holds/holds.repository.js';
import { Outbox } from './outbox.service.js';
import { Poller } from './poller.service.js';
import { Schedules } from './schedules.repository.js';
import { TaskQueues } from './task-queues.service.js';
import { TaskReader } from './task-reader.service.js';
import { WakeUpRequests } from './wake-ups.repository.js';
import { Workers } from './workers.repository.js';
import { Jobs } from './jobs.js';
import { openBackend, openTaskDatabase } from './open-stores.js';
import { QueueBackend } from './queue-backend.js';
import { TaskDatabase } from './task-database.js';
import { StepEvents } from './steps.repository.js';
import { Tags } from './tags.repository.js';
import { UniqueKeys } from './unique-keys.repository.js';
import { TaskRemains } from './task-remains.repository.js';
import { DeletionRequests } from './deletions.repository.js';

/** `storage/` has every statement and script on the task tables and on BullMQ. It imports no other folder of this module. */
export const STORAGE_PROVIDERS: Provider[] = [
  {
    provide: TaskDatabase,
    inject: [TaskSettings, Database, ApplicationLifetime],
    useFactory: openTaskDatabase,
  },
  {
    provide: QueueBackend,
    inject: [TaskSettings, TaskDatabase, FleetLocks, ApplicationLifetime],
    useFactory: openBackend,
  },
  {
    provide: Jobs,
    inject: [QueueBackend],
    useFactory: ({ jobs }: QueueBackend) => jobs,
  },
  FleetLocks,
  BulkLeases,
  Edits,
  HoldMoves,
  HoldReleases,
  HoldRetention,
  HoldSearch,
  HoldTable,
  Holds,
  Outbox,
  Poller,
  Schedules,
  TaskQueues,
  TaskReader,
  WakeUpRequests,
  Workers,
  StepEvents,
  Tags,
  UniqueKeys,
  TaskRemains,
  DeletionRequests,
  TaskActions,
];
