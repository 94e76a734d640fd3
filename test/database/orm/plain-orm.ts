import type pg from 'pg';

export const no = () => Promise.reject(new Error('no'));
export const mark = (on: pg.Pool | pg.PoolClient, text: string) =>
  on.query('insert into marks values ($1)', [text]);

/** A transaction as an ORM runs it. */
export async function orm<T>(
  pool: pg.Pool,
  work: (client: pg.PoolClient) => Promise<T>,
  ...opening: string[]
) {
  await Promise.resolve();
  const client = await pool.connect();
  try {
    for (const text of opening.length ? opening : ['BEGIN'])
      await client.query(text);
    const result = await work(client);
    await client.query('COMMIT');
    return result;
  } catch (error) {
    await client.query('ROLLBACK');
    throw error;
  } finally {
    client.release();
  }
}
