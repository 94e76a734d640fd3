export default async function tearDown() {
  await globalThis.testServer.release();
  if (process.env.SKIP_REDIS) {
    console.warn(
      '\nThe Redis tests were skipped: redis-server is not on the PATH.\n',
    );
  }
}
