import type { Provider } from '@nestjs/common';
import { StoredSteps } from './stored-steps.service.js';

/** `steps/` has `task.step` and `task.sleep`. */
export const STEPS_PROVIDERS: Provider[] = [StoredSteps];
