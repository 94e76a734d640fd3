#!/usr/bin/env bash
# Does what a team does: makes a project, follows the tutorial, builds the image, takes a later fix.
source .ci/support.sh
copy_repo "$work/starter"
cd "$work/starter"

title 'A project from a clone'
mkdir "$work/taken" && touch "$work/taken/file"
refuses 'must be like' npm run -s new -- 'My Shop'
refuses 'not an empty folder' npm run -s new -- ../taken
mv node_modules "$work/modules"
refuses 'Run `npm ci`' npm run -s new -- shop
mv "$work/modules" node_modules
npm run -s new -- ../shop
cd ../shop
(($(find src test -type f -exec cat {} + | wc -l) <= 600))
fresh=$(snapshot)
npm install
[[ $fresh == "$(snapshot)" ]] # the lock file was right
[[ $(npm ls --all --parseable | grep -c '/@nestjs/core$') == 1 ]]

title 'Stack traces and definitions lead to TypeScript'
installed=node_modules/nest-tasks-starter
node --enable-source-maps --input-type=module -e "
  import { eventually, mockTaskQueue } from 'nest-tasks-starter/testing';
  await eventually(() => mockTaskQueue().waitFor('id'), 0).catch(({ stack }) => console.log(stack));
" | grep "$installed/src/testing/eventually.ts:"
grep -q '"../src/serve.ts"' $installed/dist/serve.d.ts.map
[[ -e $installed/src/serve.ts ]]

title 'The same project from the packed file'
npx --no nest-tasks-starter new "$work/packed/shop"
[[ $fresh == "$(cd "$work/packed/shop" && snapshot)" ]]

title 'Its unit spec starts no server'
npm test -- checks.service
[[ ! -e node_modules/.cache/test-postgres ]]

title 'The tutorial and the generators'
node "$repo/.ci/blocks.js" node_modules/nest-tasks-starter/docs/tutorial.md
# The tutorial says to add its module to AppModule.
sed -i -e "s#^import { ChecksModule }.*#import { BookmarksModule } from './bookmarks/bookmarks.module.js';\n&#" \
  -e 's#^    ChecksModule,#&\n    BookmarksModule,#' src/app.module.ts
generate() { npm run -s generate -- "$@"; }
generate task send-digest mail
generate client mail-gateway mail
generate migration create-letters mail
generate migration add-subject mail
generate task tidy auth # a folder that only a clone reserves
refuses Usage generate job tidy
refuses 'must be like' generate task ../tidy
refuses 'already exists' generate task send-digest mail
refuses 'already has another HttpClient' generate client http
refuses 'already has another CoreModule' generate task core
npx --no nest g resource widgets --type rest --crud --format
npm run -s format:check
npm run -s lint
npm run -s typecheck
npm test
refuses 'npm run build' npm run -s migrate
paths='/v1/checks /v1/bookmarks' serves npm start

title "The Dockerfile's steps"
npm run -s with-database -- node "$repo/.ci/docker-steps.js" "$work/docker"
rm -r .data

title 'An update that fails'
refuses 'no folder, file or git URL' npm run -s update-starter -- ../missing
refuses 'not a clone' npm run -s update-starter -- ../taken
refuses 'not what `npm pack` makes' npm run -s update-starter -- ../taken/file
tar -xzf vendor/*.tgz -C "$work"
(cd "$work/package" && npm pkg set version=9.0.0)
tar -czf "$work/later.tgz" -C "$work" package
(cd "$work/package" && npm pkg set dependencies.pg=file:missing.tgz)
tar -czf "$work/broken.tgz" -C "$work" package
refuses 'as they were' npm run -s update-starter -- ../broken.tgz
npm ls >/dev/null

title 'An update to a changed starter of the same version'
(
  cd ../starter
  echo "export const LATER_FIX = 'arrived';" >>src/common/index.ts
  echo '# A later change' >>skeleton/Dockerfile
  sed -i '0,/^### .*/s//&\n\n- Take a later step./' docs/upgrading.md
  npm pkg set 'peerDependencies.rxjs=~7.8.2'
)
own() { snapshot | grep -vE ' \./(vendor/|package(-lock)?\.json)'; }
before=$(own)
mkdir "$work/teammate" && cp -a node_modules "$work/teammate"
npm run -s update-starter -- ../starter | tee "$work/notes"
[[ $before == "$(own)" ]]
grep -qx '+# A later change' "$work/notes"
[[ $(grep -c '^- ' <(sed -n '/^Upgrade steps/,$p' "$work/notes")) == 1 ]]
grep -qx -- '- Take a later step.' "$work/notes"
grep -q '"rxjs": "~7.8.2"' package.json
has_fix() { node --input-type=module -e "import { LATER_FIX } from 'nest-tasks-starter/common'"; }
has_fix
npm ci --dry-run >/dev/null # the lock file fits
cp -r package.json package-lock.json vendor "$work/teammate"
(cd "$work/teammate" && npm install && has_fix)

title 'An update to a packed file of a later version'
npm pkg set dependencies.kysely="$(node -p "require('./node_modules/kysely/package.json').version")"
sed -i -e '1s/^/\xef\xbb\xbf/' -e 's/$/\r/' package.json # as some editors on Windows save it
npm run -s update-starter -- ../later.tgz
[[ $(grep -cv $'\r$' package.json) == 0 ]]
[[ $before == "$(own)" && $(ls vendor) == nest-tasks-starter-9.0.0.tgz ]]
grep -q '"kysely": "[0-9]' package.json # the team's pin lies within the starter's range

title 'An update of the same version, without a lock file and with a damaged file in vendor/'
tar -xzf ../later.tgz -C "$work"
sed -i "1i export const LATER_FIX = 'arrived';" "$work/package/dist/common/index.js"
tar -czf "$work/later.tgz" -C "$work" package
rm package-lock.json
echo damaged >vendor/nest-tasks-starter-9.0.0.tgz
npm run -s update-starter -- ../later.tgz
has_fix

title 'Moving the examples of the first release onto the package'
git -C "$repo" archive 7a9eeed src/examples src/app.module.ts | tar -x
sed -n '/^   ```sh/,/^   ```$/{/```\|npm /d;p}' "$repo/docs/upgrading.md" | bash -e
npm run -s build
paths=/v1/todos serves npm run -s start:prod
