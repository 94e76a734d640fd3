import { Logger } from '@nestjs/common';
import type { Caller } from '../../scope/index.js';

const logger = new Logger('TaskAction');

/** One line for each thing that is done to tasks, queues or schedules from outside, with who did it. */
export function logAction(
  { subject, tenant, correlationId }: Caller,
  action: string,
  target: object,
): void {
  logger.log(`${action} by ${subject ?? 'the application'}`, {
    action,
    subject,
    tenant,
    correlationId,
    ...target,
  });
}
