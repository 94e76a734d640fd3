import { toStoredError } from '../storage/stored-error.js';
import { causeOf } from './failure-cause.js';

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
    ["No mailbox o'brien@müller.de", 'No mailbox #'],
    ['订单4711没有收货地址', '订单#没有收货地址'],
    ['Tue Jan 01 2030 00:00:00 GMT+0000 is taken', '# GMT+# is taken'],
    [
      'Failed query: select $1\nparams: Ann,17: no such column',
      'Failed query: select $# params: #: no such column',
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

  it('keeps the reason that follows a long query, and fits a filter', () => {
    const thrown = new Error(
      `select ${'"column", '.repeat(1000)} - deadlock detected`,
    );
    const cause = causeOf(toStoredError(thrown).message);
    expect(cause).toMatch(/^select "column".*….* - deadlock detected$/);
    expect(cause).toHaveLength(250);
  });
});
