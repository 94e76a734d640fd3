#!/usr/bin/env bash
# Installs the package as its users do: from a git URL (so, from HEAD) and from `npm pack`.
set -euo pipefail
repo=$(pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export npm_config_audit=false npm_config_fund=false npm_config_prefer_offline=true npm_config_loglevel=error

# Starts the command on its embedded default, waits until it is ready and serves the console, and stops it.
runs() {
  PORT=0 setsid npx --no nest-tasks-starter >log 2>&1 &
  local group=$! url ready=false
  for _ in {1..120}; do
    url=$(grep -oP 'Listening on \Khttp://[\d.:]+' log) &&
      node -e "Promise.all(process.argv.slice(1).map((url) => fetch(url))).then((all) => process.exit(+!all.every(({ ok }) => ok)))" \
        "$url"/{health/ready,admin,admin/console/{app.js,lib/lit-html/lit-html.js,lib/uplot/dist/uPlot.esm.js}} &&
      ready=true && break
    sleep 0.5
  done
  kill -- "-$group" || true
  for _ in {1..60}; do [[ -e .data/postgres/postmaster.pid ]] && sleep 0.5; done
  cat log
  $ready && [[ ! -e .data/postgres/postmaster.pid ]]
}

echo '--- From a git URL, into an empty folder'
mkdir "$work/empty" && cd "$work/empty"
npm install --prefix . "git+file://$repo"
runs

echo '--- From npm pack, into the application of docs/package.md'
cd "$repo" && npm pack --pack-destination "$work"
mkdir "$work/app" && cd "$work/app"
echo '{ "type": "module" }' >package.json
npm install @nestjs/{common,core,platform-express,testing}@12 typescript@6 @types/node@20 reflect-metadata rxjs
npm install "$work"/*.tgz
runs

# A copy below any other package is a duplicate.
if find node_modules -mindepth 2 -regextype posix-extended -regex \
  '.+/node_modules/(@nestjs/[^/]+|class-validator|class-transformer|reflect-metadata|rxjs|kysely|bullmq)' | grep .; then
  exit 1
fi

node "$repo/.ci/blocks.js" "$repo/docs/package.md"
cp "$repo/tsconfig.json" .
npx tsc --types node
node --input-type=module -e "await import('nest-tasks-starter/grpc')"
# The application reads these, and the test must not use them.
DATABASE_URL=postgres://127.0.0.1:1/real REDIS_URL=redis://127.0.0.1:1 node --test dist/test/*.js
