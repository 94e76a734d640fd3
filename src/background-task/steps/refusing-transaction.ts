import { Transaction } from '../../database/index.js';

/** Stands in for a transaction that the running code must not use. Every query and enqueue calls `refuse`. */
export class RefusingTransaction extends Transaction {
  constructor(
    real: Transaction,
    private readonly refuse: () => never,
  ) {
    super(real.client);
  }

  override assertOpen(): void {
    this.refuse();
  }
}
