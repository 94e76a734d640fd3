import { causeOf } from './failure-groups.js';

describe('The cause of a failure', () => {
  it.each([
    ['Order 4711 has no address', 'Order # has no address'],
    [
      'No row 0198c1de-7b1a-7c3e-9f00-5d2f6a1b9c44 in "orders"',
      'No row # in "orders"',
    ],
    ["No such customer: 'cus_NffrFeUfNVaHib'", "No such customer: '#'"],
    ['Mail to ann.b+x@mail.example.com bounced', 'Mail to # bounced'],
    ['connect ECONNREFUSED 10.0.0.17:5432', 'connect ECONNREFUSED #'],
    [
      'Rows 1, 22, 333 are off by -0.5 at 2030-01-31T12:00:00.000Z',
      'Rows # are off by # at #',
    ],
    [
      'column "shipping_address" does not exist',
      'column "shipping_address" does not exist',
    ],
    ['Two\n  lines', 'Two lines'],
    [
      'No route to postgres://app:hunter@db/shop',
      'No route to postgres://app:[Redacted]@db/shop',
    ],
    ['', '(no message)'],
  ])('of %j is %j', (message, cause) => {
    expect(causeOf(`Error: ${message}`)).toBe(cause);
  });

  it('fits a filter however long the message is', () => {
    expect(causeOf(`Error: ${'x '.repeat(1000)}`)).toHaveLength(199);
  });
});
