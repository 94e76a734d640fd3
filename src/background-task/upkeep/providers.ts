import type { Provider } from '@nestjs/common';
import { QueueKeeper } from './queue-keeper.service.js';
import { Rescuer } from './rescuer.service.js';
import { Retention } from './retention.service.js';
import { StrandedTasks } from './stranded-tasks.service.js';
import { WorkerHeartbeat } from './worker-heartbeat.service.js';

/** `upkeep/` has the loops that repair after crashes and deploys, and that remove old tasks. */
export const UPKEEP_PROVIDERS: Provider[] = [
  QueueKeeper,
  Rescuer,
  Retention,
  StrandedTasks,
  WorkerHeartbeat,
];
