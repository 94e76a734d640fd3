import type { JobQueue, NewJob } from './envelope.js';

const MAX_JOBS = 500;
const MAX_CHARACTERS = 4_000_000;

/** Splits jobs, in order, into runs that share a queue and fit into one statement. */
export function toBatches(jobs: NewJob[]): NewJob[][] {
  const batches: NewJob[][] = [];
  const open = new Map<string, { jobs: NewJob[]; size: number }>();
  for (const job of jobs) {
    let batch = open.get(job.queue);
    if (
      !batch ||
      batch.jobs.length >= MAX_JOBS ||
      batch.size >= MAX_CHARACTERS
    ) {
      open.set(job.queue, (batch = { jobs: [], size: 0 }));
      batches.push(batch.jobs);
    }
    batch.jobs.push(job);
    batch.size += job.data.payload.length;
  }
  return batches;
}

/** Adds one batch. BullMQ ignores a job whose id it already has, so repeating this is safe. */
export function addBatch(queue: JobQueue, jobs: NewJob[]): Promise<unknown> {
  const [{ name, data, opts }] = jobs;
  return jobs.length === 1 ? queue.add(name, data, opts) : queue.addBulk(jobs);
}
