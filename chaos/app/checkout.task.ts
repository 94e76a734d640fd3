import { IsString } from 'class-validator';
import { setTimeout as delay } from 'node:timers/promises';
import {
  Task,
  type StepContext,
  type TaskContext,
} from '../../src/background-task/index.js';
import { Witness } from './witness.service.js';
import {
  UpstreamClient,
  WORK_OPTIONS,
  WorkTask,
  type Work,
} from './work.task.js';

const SLEEP_MS = 1000;

class Charge {
  @IsString()
  label: string;

  /** The idempotency key under which the upstream knows the charge. */
  @IsString()
  key: string;
}

@Task({ name: 'chaos.refund', ...WORK_OPTIONS, payload: Charge })
export class RefundTask {
  constructor(
    private readonly witness: Witness,
    private readonly upstream: UpstreamClient,
  ) {}

  async run({ label, key }: Charge): Promise<void> {
    this.witness.saw('refund', label);
    await this.upstream.pay('refund', label, key);
  }
}

/** Charges, enrols, sleeps and ships. If the upstream refuses to ship, it fails for good with a charge to undo. */
@Task({ name: 'chaos.checkout', ...WORK_OPTIONS })
export class CheckoutTask extends WorkTask {
  protected override async perform(
    { label, takesMs }: Work,
    task: TaskContext,
  ): Promise<void> {
    await task.step(
      'charge',
      async ({ idempotencyKey: key }: StepContext): Promise<Charge> => {
        await this.upstream.pay('charge', label, key);
        return { label, key };
      },
      { undo: RefundTask },
    );
    this.witness.saw('step', label, { step: 'charge' });

    await task.step(
      'enrol',
      async () => {
        await this.write(label);
        await delay(takesMs); // so that a fault can find the transaction open
      },
      { transaction: true },
    );
    this.witness.saw('step', label, { step: 'enrol' });

    await task.sleep('pack', SLEEP_MS);
    await task.step('ship', () => this.upstream.call(label));
  }
}
