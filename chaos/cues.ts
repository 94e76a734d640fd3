import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/**
 * What the run tells a stubborn task. `chosen` goes to one attempt, whose worker is about to be
 * lost. `lost` and `replaced` go to a key: that worker is now lost, and later another worker has
 * run the key's tasks.
 */
export type Cue = 'chosen' | 'lost' | 'replaced';

/** Cues are files, so they reach a worker that is cut off, and wait for one that is frozen. */
export class Cues {
  constructor(private readonly folder: string) {}

  give(cue: Cue, to: string): void {
    writeFileSync(join(this.folder, `${to}.${cue}`), '');
  }

  isGiven(cue: Cue, to: string): boolean {
    return existsSync(join(this.folder, `${to}.${cue}`));
  }
}
