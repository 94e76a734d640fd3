// <activity-chart>: stacked bars of how attempts ended, drawn by uPlot.
import { clock, number } from './format.js';
import uPlot from './lib/uplot/dist/uPlot.esm.js';

/** From the bottom up. Failures stand on the axis, where the eye compares them best. */
export const SERIES = [
  { field: 'failed', tone: 'bad' },
  { field: 'retried', tone: 'warn' },
  { field: 'succeeded', tone: 'good' },
];
const HEIGHT = 200;
const compact = new Intl.NumberFormat('en', { notation: 'compact' });

class ActivityChart extends HTMLElement {
  #overview;
  #plot;
  #tip = Object.assign(document.createElement('p'), { className: 'tip' });
  #resizes = new ResizeObserver(() => this.#draw());
  #scheme = matchMedia('(prefers-color-scheme: dark)');

  set overview(overview) {
    if (overview === this.#overview) return;
    this.#overview = overview;
    this.#draw();
  }

  connectedCallback() {
    this.#plot = new uPlot(this.#options(), [], this);
    this.append(this.#tip);
    this.#resizes.observe(this);
    this.#scheme.onchange = () => this.#draw();
  }

  disconnectedCallback() {
    this.#resizes.disconnect();
    this.#scheme.onchange = null;
    this.#plot.destroy();
  }

  #draw() {
    if (!this.#plot) return;
    const { activity } = this.#overview;
    // uPlot does not stack bars. So each bar gets the height of itself plus the bars below it, and
    // those are drawn over it.
    const heights = SERIES.map((_, index) =>
      activity.map(
        (step) =>
          SERIES.slice(0, index + 1).reduce(
            (total, { field }) => total + step[field],
            0,
          ) || null,
      ),
    );
    this.#plot.setSize({ width: this.clientWidth, height: HEIGHT });
    this.#plot.setData([
      activity.map(({ at }) => Date.parse(at)),
      ...heights.reverse(),
    ]);
  }

  #explain(index) {
    const step = this.#overview.activity[index];
    const counts =
      step &&
      SERIES.map(({ field }) => `${number(step[field])} ${field}`).reverse();
    this.#tip.textContent = step
      ? `${clock(step.at, 'short')} · ${counts.join(' · ')}`
      : '';
  }

  #options() {
    const colour = (name) => () =>
      getComputedStyle(this).getPropertyValue(`--${name}`);
    const axis = {
      stroke: colour('muted'),
      font: `12px ${getComputedStyle(this).fontFamily}`,
      ticks: { show: false },
    };
    const half = () => this.#overview.stepMs / 2;
    return {
      width: 0,
      height: HEIGHT,
      ms: 1,
      padding: [10, 16, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: false } },
      hooks: { setCursor: [({ cursor }) => this.#explain(cursor.idx)] },
      scales: {
        x: { range: (_, min, max) => [min - half(), max + half()] },
        y: { range: (_, __, max) => [0, Math.max(max * 1.05, 4)] },
      },
      axes: [
        {
          ...axis,
          size: 28,
          space: 70,
          grid: { show: false },
          values: (_, times) => times.map((at) => clock(at, 'short')),
        },
        {
          ...axis,
          size: 44,
          incrs: [0, 1, 2, 3, 4, 5, 6, 7, 8].flatMap((power) =>
            [1, 2, 5].map((digit) => digit * 10 ** power),
          ),
          grid: { stroke: colour('line'), width: 1 },
          values: (_, counts) => counts.map((count) => compact.format(count)),
        },
      ],
      series: [
        {},
        ...SERIES.toReversed().map(({ tone }) => ({
          width: 0,
          fill: colour(`${tone}-fill`),
          paths: uPlot.paths.bars({ size: [0.72] }),
          points: { show: false },
        })),
      ],
    };
  }
}

customElements.define('activity-chart', ActivityChart);
