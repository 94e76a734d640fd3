import type { Provider } from '@nestjs/common';
import { TaskFeeds } from './task-feeds.service.js';
import { TaskWatcher } from './task-watcher.service.js';

/** `live/` lets callers watch tasks. */
export const LIVE_PROVIDERS: Provider[] = [TaskFeeds, TaskWatcher];
