/**
 * Turns that are used within this fraction of `perMs` are stored as one group, which bounds the
 * ledger's size.
 */
const RESOLUTION = 1 / 200;

/** Turns that stop counting at the same time. `since` is when the first of them was used. */
interface Group {
  since: number;
  freeAt: number;
  count: number;
}

/**
 * The turns of one process under one rate limit. A turn is the right to send one request. It counts
 * from the moment it is given out until `perMs` after it was used.
 */
export class Ledger {
  /** The turns that were given out, and are neither used nor handed back yet. */
  held = 0;
  private readonly groups: Group[] = [];

  constructor(private readonly perMs: number) {}

  /** The used turns that still count, oldest first. */
  get used(): readonly Group[] {
    const now = performance.now();
    while (this.groups[0]?.freeAt <= now) this.groups.shift();
    return this.groups;
  }

  get total(): number {
    return this.used.reduce((sum, { count }) => sum + count, this.held);
  }

  /** The soonest that a turn can stop counting, unless one is handed back. */
  get nextFreeInMs(): number {
    const [oldest] = this.used;
    return oldest ? oldest.freeAt - performance.now() : this.perMs;
  }

  addUsed(): void {
    const now = performance.now();
    const freeAt = now + this.perMs;
    const last = this.groups.at(-1);
    if (last && now - last.since < this.perMs * RESOLUTION) {
      last.freeAt = freeAt;
      last.count++;
    } else this.groups.push({ since: now, freeAt, count: 1 });
  }
}
