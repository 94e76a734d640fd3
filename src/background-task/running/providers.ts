import type { Provider } from '@nestjs/common';
import { AttemptRunner } from './attempt-runner.service.js';
import { BackgroundTaskConsumer } from './background-task.consumer.js';
import { FailurePublisher } from './failure-publisher.service.js';
import { Interceptors } from './interceptors.service.js';
import { JobGate } from './job-gate.service.js';
import { JobProcessor } from './job-processor.service.js';
import { LockKeeper } from './lock-keeper.service.js';
import { OutcomeReporter } from './outcome-reporter.service.js';
import { RetryPolicy } from './retry-policy.service.js';
import { RollbackCheck } from './rollback-check.service.js';
import { RunningAttempts } from './running-attempts.service.js';
import { Slots } from './slots.service.js';

/** `running/` claims jobs, runs their attempts and stores the outcomes. */
export const RUNNING_PROVIDERS: Provider[] = [
  AttemptRunner,
  BackgroundTaskConsumer,
  FailurePublisher,
  Interceptors,
  JobGate,
  JobProcessor,
  LockKeeper,
  OutcomeReporter,
  RetryPolicy,
  RollbackCheck,
  RunningAttempts,
  Slots,
];
