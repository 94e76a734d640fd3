/** Stands for your own heavy work. It never yields to the event loop. */
export function countPrimes(
  below: number,
  report: (progress: number) => void,
): number {
  const stride = Math.ceil(below / 100);
  let count = 0;
  for (let n = 2; n < below; n++) {
    let divisor = 2;
    while (divisor * divisor <= n && n % divisor !== 0) divisor++;
    if (divisor * divisor > n) count++;
    if (n % stride === 0) report(n / below);
  }
  return count;
}
