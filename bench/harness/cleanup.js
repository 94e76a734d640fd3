const steps = [];
let cleaning = Promise.resolve();
let interrupted = false;

/** Registers what undoes a process, a database or a folder. The newest is undone first. */
export function defer(step) {
  steps.push(step);
}

/** Undoes all but the oldest `keep` steps. One that fails stops no other. */
export function cleanUp(keep = 0) {
  return (cleaning = cleaning.then(async () => {
    while (steps.length > keep)
      await Promise.resolve().then(steps.pop()).catch(console.error);
    if (interrupted && keep === 0) process.exit(130);
  }));
}

/** Runs `work`, and then undoes what it deferred. */
export async function cleaningUp(work) {
  const keep = steps.length;
  try {
    return await work();
  } finally {
    await cleanUp(keep);
  }
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => {
    interrupted = true;
    void cleanUp();
  });
}
