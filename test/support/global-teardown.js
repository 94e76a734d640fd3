export default async function tearDown() {
  await globalThis.testServer.release();
  if (process.env.MISSING_SERVERS) {
    console.warn(
      `\nSome tests were skipped. Not on the PATH: ${process.env.MISSING_SERVERS}.\n`,
    );
  }
}
