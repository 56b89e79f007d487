#!/bin/sh
# What `make demo` shows. Run it from the project's root, with luasup on the PATH.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Shows a command, runs it, and checks its exit code.
show() {
  expected=$1
  shift
  printf '\n$ %s\n' "$*"
  status=0
  "$@" 2>&1 || status=$?
  [ "$expected" = 0 ] || echo "(exit code $status)"
  [ "$status" = "$expected" ]
}

echo "== A useful script"
show 0 luasup run examples/word_count.lua --template restricted

printf '\n== Hostile scripts, each given the whole standard library\n'
show 3 luasup run examples/hostile/endless_loop.lua --template unprotected
show 3 luasup run examples/hostile/memory_bomb.lua --template unprotected
show 3 luasup run examples/hostile/slow_pattern.lua --template unprotected --time-limit 0.5
show 1 luasup run examples/hostile/read_a_file.lua --template unprotected

printf '\n== Where a slow script spends its time; open build/flames.svg in a browser\n'
mkdir -p build
show 0 luasup run examples/slow_report.lua --template restricted --instruction-limit 0 --time-limit 20 --profile build/flames.svg

printf '\n== The daemon, with a parser, an alert that reads it, and a runaway plugin\n'
show 0 luasup serve examples/daemon/plugins --input examples/access.log --format lines --output "$scratch" --once
show 0 luasup status "$scratch"
show 0 cat "$scratch/error_rate.jsonl"
show 0 head -n 2 "$scratch/access_parser.jsonl" "$scratch/rejected/runaway.jsonl"
