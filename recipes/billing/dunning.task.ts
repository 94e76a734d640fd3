import {
  isFinal,
  Task,
  TaskConflictError,
  type BackgroundTaskQueue,
  type TaskContext,
} from 'nest-tasks-starter/background-task';
import { z } from 'zod';

const DAY = 86_400_000;
const invoice = z.object({ invoiceId: z.int() });

/** Your own service. */
export abstract class Invoices {
  abstract isPaid(invoiceId: number): Promise<boolean>;
  abstract remind(
    invoiceId: number,
    day: number,
    idempotencyKey: string,
  ): Promise<void>;
}

@Task({
  name: 'invoices.dun',
  payload: invoice,
  access: 'admin',
  unique: { key: ({ invoiceId }) => invoiceId },
  tags: ({ invoiceId }) => [`dunning:${invoiceId}`],
})
export class DunningTask {
  constructor(private readonly invoices: Invoices) {}

  async run(
    { invoiceId }: z.infer<typeof invoice>,
    task: TaskContext,
  ): Promise<'paid' | 'unpaid'> {
    // After each sleep, `run` starts from the top. This check is outside any step, so it is made each time.
    if (await this.invoices.isPaid(invoiceId)) return 'paid';
    let previous = 0;
    for (const day of [1, 3, 7]) {
      await task.sleep(`until-day-${day}`, (day - previous) * DAY);
      previous = day;
      await task.step(`remind-day-${day}`, ({ idempotencyKey }) =>
        this.invoices.remind(invoiceId, day, idempotencyKey),
      );
    }
    return 'unpaid';
  }
}

/** Call this in the transaction that marks the invoice as paid. */
export async function stopDunning(
  queue: BackgroundTaskQueue,
  invoiceId: number,
): Promise<void> {
  for await (const task of queue.tagged(`dunning:${invoiceId}`)) {
    if (isFinal(task.state)) continue;
    await queue.runNow(task).catch((error: unknown) => {
      // A conflict means that the task has ended since it was read.
      if (!(error instanceof TaskConflictError)) throw error;
    });
  }
}
