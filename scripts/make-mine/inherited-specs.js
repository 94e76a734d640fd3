import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';

const STARTER_SPEC =
  /^(src\/(auth|background-task|common|config|console|database|grpc-client|health|http-client|observability|scope|testing|web)|test\/(core|database|http-client|observability|scope|tasks))\/.*spec\.ts$/;

/**
 * The spec files in the starter's folders, except those that the team has added and not yet
 * committed. Files are listed instead of folders, so that `npm test` runs a spec that is added later.
 */
export function inheritedSpecs() {
  const { stdout } = spawnSync('git', ['status', '--porcelain', '-uall'], {
    encoding: 'utf8',
  });
  const added = stdout?.match(/(?<=^(\?\?|A.) ).*/gm) ?? [];
  return ['src', 'test']
    .flatMap((folder) =>
      readdirSync(folder, { recursive: true }).map(
        (name) => `${folder}/${name.replaceAll('\\', '/')}`,
      ),
    )
    .filter((path) => STARTER_SPEC.test(path) && !added.includes(path))
    .sort();
}
