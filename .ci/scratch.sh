#!/usr/bin/env bash
# Does in a copy what a team does that wants to own the source: make-mine, the tutorial, a generator.
# Then it runs every inherited spec, the slow ones too. Arguments go to Jest, to choose among them.
source .ci/support.sh
copy_repo "$work"
cd "$work"

refuses Usage npm run -s make-mine -- 'My Shop'
npm run -s make-mine -- shop >/dev/null
npm ci --dry-run --ignore-scripts --offline >/dev/null # the lock file fits
node "$repo/.ci/links.js"
# Only imports keep the starter's name.
if grep -rP "nest-tasks-starter(?![/'])|= 'nest-tasks-starter'" README.md package.json docs src; then exit 1; fi
if grep -E 'recipes|upgrade|skeleton' package.json .github/workflows/ci.yml; then exit 1; fi

node "$repo/.ci/blocks.js" docs/tutorial.md
npm test -- --listTests | grep -q src/home/home.spec.ts
# The tutorial's module takes the place of the home page in AppModule.
rm -r src/home
sed -i -e 's#home/home#bookmarks/bookmarks#' -e 's#HomeModule#BookmarksModule#' src/app.module.ts
npx --no -- prettier --write src/app.module.ts
npm run -s generate -- client weather
refuses 'is reserved' npm run -s generate -- task tidy auth

# A spec of the team's own runs wherever it lies, and the inherited ones do not.
echo "it('adds', () => expect(1 + 1).toBe(2));" | tee src/auth/mine.spec.ts >test/tasks/mine.e2e-spec.ts
[[ $(npm run -s test -- --listTests | wc -l) == 4 ]]

npm run -s format:check
npm run -s lint
npm run -s build
paths=/v1/bookmarks serves npm run -s start:prod
npm test
npm run -s test:slow
npm run -s test:inherited -- "$@"
