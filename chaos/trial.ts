import { setTimeout as delay } from 'node:timers/promises';
import { messageOf } from '../src/common/index.js';
import { Api } from './api.js';
import { LOST } from './checks/delivery.js';
import { check } from './checks/index.js';
import { writesInRedisGap } from './checks/locks.js';
import { Client, PACES } from './client.js';
import { countsOf } from './counts.js';
import { Deleter } from './deleter.js';
import { tasksOf } from './evidence.js';
import {
  disturbBulkAction,
  gracefulFaults,
  harshFaults,
  type Fault,
} from './faults.js';
import { Fleet, type Backend } from './fleet.js';
import { Operator } from './operator.js';
import { RARE_KINDS } from './orders.js';
import { Random } from './random.js';
import { settle } from './settle.js';
import { tickDuring } from './ticking.js';

/** Under `keepCount`, so that a round's outcomes are read before retention removes them. */
const MAX_ROUND_TASKS = 80_000;
/** A longer run has larger orders, since a request costs more than a task. */
const TASKS_PER_SCALE = 20_000;
const MAX_SCALE = 5;
const GRACEFUL_SHARE = 0.2;

export interface Plan {
  seed: string;
  short: boolean;
  /** At least so many are acknowledged. */
  tasks: number;
  loseOne: boolean;
}

/** The run on one backend. */
export class Trial {
  private readonly fleet: Fleet;
  private readonly api: Api;
  private readonly deleter: Deleter;
  private readonly client: Client;

  constructor(
    private readonly backend: Backend,
    private readonly plan: Plan,
  ) {
    this.fleet = new Fleet(backend);
    this.api = new Api(this.fleet);
    const scale = Math.min(Math.ceil(plan.tasks / TASKS_PER_SCALE), MAX_SCALE);
    const { ledger } = this.fleet;
    const pace = plan.short ? PACES.short : PACES.full;
    this.deleter = new Deleter(this.api, ledger);
    this.client = new Client(
      this.api,
      ledger,
      this.deleter,
      plan.seed,
      scale,
      pace,
    );
    process.on('exit', () => this.fleet.destroy());
  }

  /** Resolves with whether every promise held. */
  async run(): Promise<boolean> {
    try {
      await this.fleet.start();
      await this.stages();
      return true;
    } catch (error) {
      this.sayCounts();
      this.say(`FAILED: ${messageOf(error)}`);
      return false;
    } finally {
      await Promise.all(this.fleet.services.map((service) => service.stop()));
    }
  }

  private async stages(): Promise<void> {
    const { fleet, client } = this;
    const { seed, short, tasks, loseOne } = this.plan;
    const random = new Random(`${seed}/${this.backend}`);
    const operator = new Operator(this.api, fleet.ledger);

    // A short stage might otherwise end before each of these has had its turn.
    for (const kind of RARE_KINDS) await client.placeUntilAcknowledged(kind);

    const gracefulTasks = Math.min(tasks * GRACEFUL_SHARE, MAX_ROUND_TASKS);
    const deploys = Array.from({ length: short ? 1 : 5 }, () =>
      gracefulFaults(fleet, random),
    );
    await this.endure(deploys.flat(), gracefulTasks);
    await this.judge('Graceful restarts', true);
    if (fleet.ledger.hasCountedAlone)
      this.say(
        '  the store of shared limits was slow, so each process was checked alone',
      );

    for (let left = tasks - gracefulTasks; left > 0; left -= MAX_ROUND_TASKS) {
      const faults = harshFaults(fleet, client, operator, random, short);
      await this.endure(faults, Math.min(left, MAX_ROUND_TASKS));
      if (loseOne) await client.loseOne();
      await this.judge('All faults');
    }

    await operator.retryRefused(() => disturbBulkAction(fleet));
    await this.judge('Bulk retry');
    this.sayCounts();
    const late = await writesInRedisGap(tasksOf(fleet.ledger), fleet);
    if (late.length > 0)
      this.say(`  commits sent in time that arrived stale: ${late.length}`);

    // A check that cannot fail proves nothing.
    await client.loseOne();
    if (!(await this.violations()).some(([rule]) => rule === LOST))
      throw new Error('A task removed on purpose went unnoticed');
    this.say('A task removed on purpose fails the check, as it must');
  }

  private endure(faults: Fault[], tasks: number): Promise<void> {
    return tickDuring(this.api, this.fleet.ledger, async () => {
      for (const [name, inflict] of faults) {
        this.say(name);
        // The fault waits a moment, so that it finds work in flight.
        const fault = delay(500).then(inflict);
        await this.client.load(name, Math.ceil(tasks / faults.length), fault);
      }
    });
  }

  private async judge(stage: string, graceful = false): Promise<void> {
    const violations = await this.violations(graceful);
    for (const [rule, found] of violations)
      this.say(
        `  VIOLATION ${rule}: ${found.length}, such as ${found.slice(0, 3).join(', ')}`,
      );
    if (violations.length > 0) throw new Error(stage);
    this.say(`${stage}: passed`);
  }

  private async violations(graceful = false): Promise<[string, string[]][]> {
    const { ledger } = this.fleet;
    await settle(this.api, this.fleet, this.deleter);
    const findings = await check(
      tasksOf(ledger),
      this.fleet,
      this.api,
      graceful,
    );
    return Object.entries(findings).filter(([, found]) => found.length > 0);
  }

  private sayCounts(): void {
    const { ledger } = this.fleet;
    for (const line of countsOf(tasksOf(ledger), ledger)) this.say(`  ${line}`);
  }

  private say(text: string): void {
    const seconds = process.uptime().toFixed(0).padStart(4);
    console.log(`${seconds} s  ${this.backend.padEnd(8)}  ${text}`);
  }
}
