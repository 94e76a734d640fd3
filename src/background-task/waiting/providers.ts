import type { Provider } from '@nestjs/common';
import { Admission } from './admission.service.js';
import { Batches } from './batches.service.js';
import { Debouncer } from './debouncer.service.js';
import { Delivery } from './delivery.service.js';
import { Dispatcher } from './dispatcher.service.js';
import { Endings } from './endings.service.js';
import { HoldWriter } from './hold-writer.service.js';
import { LateHolds } from './late-holds.service.js';

/** `waiting/` moves holds through their stages, and releases their tasks to the queues. */
export const WAITING_PROVIDERS: Provider[] = [
  Admission,
  Batches,
  Debouncer,
  Delivery,
  Dispatcher,
  Endings,
  HoldWriter,
  LateHolds,
];
