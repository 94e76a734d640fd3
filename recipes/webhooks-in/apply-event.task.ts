import { Task, type TaskContext } from 'nest-tasks-starter/background-task';
import { z } from 'zod';

export const providerEvent = z.object({
  id: z.string(),
  type: z.string(),
  data: z.object({ customerId: z.string(), cents: z.int() }),
});
export type ProviderEvent = z.infer<typeof providerEvent>;

/** Your own service, which writes to the application's database. */
export abstract class Ledger {
  abstract apply(event: ProviderEvent): Promise<void>;
}

@Task({
  name: 'provider.apply-event',
  payload: providerEvent,
  // Make `forMs` longer than the time for which the provider redelivers.
  unique: { key: ({ id }) => id, forMs: 7 * 86_400_000 },
  concurrency: { key: ({ data }) => data.customerId, max: 1 },
})
export class ApplyEventTask {
  constructor(private readonly ledger: Ledger) {}

  run(event: ProviderEvent, task: TaskContext): Promise<void> {
    // The writes commit with the record of the step, so a crash cannot repeat them.
    return task.step('apply', () => this.ledger.apply(event), {
      transaction: true,
    });
  }
}
