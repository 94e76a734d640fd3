import type { Provider } from '@nestjs/common';
import { TaskStreams } from './task-streams.service.js';

/** `routes/` serves tasks and operations over HTTP. */
export const ROUTES_PROVIDERS: Provider[] = [TaskStreams];
