import { groupBy, type Findings, type Task } from '../evidence.js';
import { OPENINGS, type Claim, type Ledger } from '../ledger.js';

export function checkScopes(tasks: Task[], ledger: Ledger): Findings {
  const sightings = ledger.readSightings();
  const orders = new Map(tasks.map(({ label, order }) => [label, order]));
  const isOwn = ({ label, subject, correlationId }: Claim) => {
    const order = orders.get(label);
    return order
      ? order.subject === subject && order.name === correlationId
      : ledger.schedules.get(label)?.subject === subject;
  };
  const openings = groupBy(
    sightings.filter(({ event }) => OPENINGS.some((name) => name === event)),
    ({ scope }) => scope,
  );
  return {
    'A scope was shared': sightings
      .filter(({ scope }) => openings.get(scope)?.length !== 1)
      .map(({ label }) => label),
    'Code ran as another caller': [...sightings, ...ledger.calls]
      .filter((claim) => !isOwn(claim))
      .map(
        ({ label, subject, correlationId }) =>
          `${label} of ${orders.get(label)?.subject} as ${subject} in ${correlationId}`,
      ),
  };
}
