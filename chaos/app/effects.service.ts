import { Injectable } from '@nestjs/common';
import { UnitOfWork } from '../../src/database/index.js';
import type { Action } from '../ledger.js';
import { Witness } from './witness.service.js';

/** Makes an attempt's effects, and tells the ledger when each was tried and whether it was accepted. */
@Injectable()
export class Effects {
  constructor(
    private readonly witness: Witness,
    private readonly unitOfWork: UnitOfWork,
  ) {}

  async attempt(
    label: string,
    action: Action,
    act: () => Promise<unknown>,
  ): Promise<void> {
    this.witness.saw('try', label, { action });
    await act();
    this.witness.saw('accepted', label, { action });
  }

  /** Writes a row without a transaction. */
  query(label: string): Promise<void> {
    return this.attempt(label, 'query', () => this.insert(label, 'query'));
  }

  /** Writes a row in a transaction, which stays open until `beforeCommit` resolves. */
  async commit(
    label: string,
    action: Action = 'commit',
    beforeCommit?: () => Promise<void>,
  ): Promise<void> {
    await this.unitOfWork.transaction(async () => {
      await this.insert(label, action);
      await beforeCommit?.();
      this.witness.saw('try', label, { action });
    });
    this.witness.saw('accepted', label, { action });
  }

  private async insert(label: string, action: Action): Promise<void> {
    await this.unitOfWork.db
      .insertInto('done')
      .values({ label, action, scope: this.witness.scope })
      .execute();
  }
}
