import { backoffDelay } from './time.js';

describe('backoffDelay', () => {
  it.each([
    [1, 100],
    [3, 400],
    [5000, 1000],
  ])(
    'after failure %i is spread over the upper half of %i ms',
    (failures, ceiling) => {
      const delays = Array.from({ length: 200 }, () =>
        backoffDelay({ delayMs: 100, maxDelayMs: 1000 }, failures),
      );
      expect(Math.min(...delays)).toBeGreaterThanOrEqual(ceiling / 2);
      expect(Math.max(...delays)).toBeLessThanOrEqual(ceiling);
      expect(new Set(delays).size).toBeGreaterThan(10);
    },
  );
});
