#!/usr/bin/env bash
# Does in a copy what a new user does: makes it theirs, follows the tutorial, generates code.
# Arguments go to Jest, for the inherited specs.
set -euo pipefail
repo=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$work"
cd "$work"
mkdir node_modules
ln -s "$repo"/node_modules/{*,.bin} node_modules

generate() { npm run -s generate -- "$@"; }

# refuses MESSAGE ARGUMENTS: the generator fails with the message, and changes nothing.
refuses() {
  local before output
  before=$(find src -printf '%p %T@\n')
  if output=$(generate "${@:2}" 2>&1) || [[ $output != *"$1"* || $before != "$(find src -printf '%p %T@\n')" ]]; then
    echo "generate ${*:2} was not cleanly refused: $output"
    exit 1
  fi
}

if npm run -s make-mine -- 'My Shop' 2>/dev/null; then exit 1; fi
npm run -s make-mine -- shop >/dev/null
npm ci --dry-run --ignore-scripts --offline >/dev/null # the lock file fits
node "$repo/.ci/links.js"
if grep -E 'recipes|upgrade' package.json .github/workflows/ci.yml; then exit 1; fi
npm run -s typecheck
npm test
node "$repo/.ci/blocks.js" docs/tutorial.md
rm -r src/home # the tutorial has replaced AppModule
generate task send-digest mail
generate client mail-gateway mail
generate migration create-letters mail
generate migration add-subject mail
generate client weather
generate task tidy bookmarks

refuses Usage job tidy
refuses 'must be like' task ../tidy
refuses 'is reserved' task tidy auth
refuses 'already exists' task send-digest mail
refuses 'already has another HttpClient' client http
refuses 'already has another CoreModule' task core

npm run -s format:check
npm run -s lint
# After the linter, since Nest's templates leave out return types.
npx --no nest g resource widgets --type rest --crud
npm run -s build
npm test
npm run -s test:inherited -- "$@"
