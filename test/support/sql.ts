import pg from 'pg';

/** A session of its own, beside the application's. */
export async function openSession(url: string) {
  const client = new pg.Client(url);
  await client.on('error', () => {}).connect();
  return {
    query: async (text: string) => (await client.query(text)).rows,
    close: () => client.end(),
  };
}

export async function execute(url: string, text: string) {
  const session = await openSession(url);
  try {
    return await session.query(text);
  } finally {
    await session.close();
  }
}
