import type { Provider } from '@nestjs/common';
import { FireAndForget } from './fire-and-forget.service.js';
import { HostedServices } from './hosted-services.service.js';
import { WriteBehind } from './write-behind.service.js';

/** `in-process/` has background work that is not stored, and stays in its process. */
export const IN_PROCESS_PROVIDERS: Provider[] = [
  FireAndForget,
  HostedServices,
  WriteBehind,
];
