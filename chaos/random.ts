import { hash } from 'node:crypto';

/** The same seed gives the same choices. */
export class Random {
  private draws = 0;

  constructor(private readonly seed: string) {}

  below(limit: number): number {
    const bytes = hash('sha256', `${this.seed}/${this.draws++}`, 'buffer');
    return bytes.readUInt32BE() % limit;
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  shuffle<T>(items: readonly T[]): T[] {
    const rest = [...items];
    return items.flatMap(() => rest.splice(this.below(rest.length), 1));
  }
}
