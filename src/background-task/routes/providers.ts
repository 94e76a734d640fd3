import type { Provider } from '@nestjs/common';
import { OperatorAccess } from './operator-access.service.js';
import { TaskStreams } from './task-streams.service.js';

/** `routes/` serves tasks and operations over HTTP. */
export const ROUTES_PROVIDERS: Provider[] = [OperatorAccess, TaskStreams];
