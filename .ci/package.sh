#!/usr/bin/env bash
# Installs the package outside a project of `npm run new`: from a git URL (so, from HEAD) and from `npm pack`.
source .ci/support.sh

title 'From a git URL, into an empty folder'
mkdir "$work/empty" && cd "$work/empty"
# `update` has npm build and pack the commit, as `npm install <git URL>` does.
echo '{ "dependencies": { "nest-tasks-starter": "0.1.0" } }' >package.json
node "$repo/scripts/cli.js" update "file://$repo"
serves npx --no nest-tasks-starter
[[ -e node_modules/nest-tasks-starter/dist/starter-lock.json ]] # for `new`

title 'From the packed file, into the application of docs/package.md'
mkdir "$work/app" && cd "$work/app"
echo '{ "type": "module" }' >package.json
npm install @nestjs/{common,core,platform-express,testing}@12 typescript@6 @types/node@20 reflect-metadata rxjs
npm install "$work"/empty/vendor/*.tgz

# A copy below any other package is a duplicate.
if find node_modules -mindepth 2 -regextype posix-extended -regex \
  '.+/node_modules/(@nestjs/[^/]+|class-validator|class-transformer|reflect-metadata|rxjs|kysely|bullmq)' | grep .; then
  exit 1
fi

node "$repo/.ci/blocks.js" "$repo/docs/package.md"
cp "$repo/skeleton/tsconfig.json" .
npx tsc --types node
# The same application with the imports and the table declaration of version 0.1.0.
sed -i -E "s#'nest-tasks-starter/[a-z-]+'#'nest-tasks-starter'#" src/*.ts
npx tsc --types node --outDir dist-root
node --input-type=module -e "await import('nest-tasks-starter/grpc')"
# The application reads these, and the test must not use them.
DATABASE_URL=postgres://127.0.0.1:1/real REDIS_URL=redis://127.0.0.1:1 node --test dist{,-root}/test/*.js
