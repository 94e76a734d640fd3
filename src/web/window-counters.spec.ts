import { eventually } from '../testing/index.js';
import { WindowCounters } from './window-counters.js';

describe('WindowCounters', () => {
  it('admits a blocked caller again in the next window, though it kept trying', async () => {
    const counters = new WindowCounters();
    const hit = () => counters.increment('a', 200, 1);
    expect(await Promise.all([hit(), hit()])).toMatchObject([
      { isBlocked: false },
      { isBlocked: true, timeToBlockExpire: 1 },
    ]);
    await eventually(async () => expect((await hit()).isBlocked).toBe(false));
  });

  it('forgets idle keys past its bound, and keeps an active one', async () => {
    const counters = new WindowCounters(10);
    const hit = async (key: string) =>
      (await counters.increment(key, 60_000, 1)).totalHits;
    await hit('idle');
    for (let count = 1; count <= 100; count++) {
      await hit(`passing ${count}`);
      expect(await hit('active')).toBe(count);
    }
    expect(await hit('idle')).toBe(1);
  });
});
