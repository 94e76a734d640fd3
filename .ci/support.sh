# What the scripts beside this one share. They run in a temporary folder, $work, which is removed at the end.
set -euo pipefail
repo=$(pwd -P)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export npm_config_audit=false npm_config_fund=false npm_config_prefer_offline=true npm_config_loglevel=error

title() { echo "--- $* (at $SECONDS s)"; }

# Copies the repository as it stands into a new folder, with links in place of its node_modules.
copy_repo() {
  mkdir -p "$1/node_modules"
  (cd "$repo" && git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$1")
  ln -s "$repo"/node_modules/{*,.bin} "$1/node_modules"
}

# The path and content of every file in the current folder, but for node_modules and dist.
snapshot() {
  find . \( -name node_modules -o -name dist \) -prune -o -type f -print0 | sort -z | xargs -0r sha256sum
}

# refuses MESSAGE COMMAND: the command fails with the message, and changes nothing in the current folder.
refuses() {
  local before output
  before=$(snapshot)
  if output=$("${@:2}" 2>&1) || [[ $output != *"$1"* || $before != "$(snapshot)" ]]; then
    echo "${*:2} was not cleanly refused: $output"
    exit 1
  fi
}

# serves COMMAND: the command gets ready, serves the console and the paths in $paths, and stops on SIGTERM.
serves() {
  PORT=0 setsid "$@" >"$work/log" 2>&1 &
  local group=$! url ready=false
  for _ in {1..240}; do
    url=$(grep -oP 'Listening on \Khttp://[\d.:]+' "$work/log") &&
      node -e "Promise.all(process.argv.slice(2).map((path) => fetch(process.argv[1] + path))).then((all) => process.exit(+!all.every(({ ok }) => ok)))" \
        "$url" ${paths:-} /{health/ready,admin,admin/console/{app.js,lib/lit-html/lit-html.js,lib/uplot/dist/uPlot.esm.js}} &&
      ready=true && break
    sleep 0.5
  done
  kill -- "-$group" || true
  for _ in {1..60}; do [[ -e .data/postgres/postmaster.pid ]] && sleep 0.5; done
  cat "$work/log"
  $ready && [[ ! -e .data/postgres/postmaster.pid ]]
}
