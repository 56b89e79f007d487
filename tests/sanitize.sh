#!/usr/bin/env bash
# Runs pytest, with these arguments, on a copy of the package whose core is built with AddressSanitizer and UBSan.
# Only fork servers and their children load the sanitizers. Any report fails the run, whatever the test made of it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$root"/{supervisor,tests,hatch_build.py,pyproject.toml} "$copy"
cd "$copy"
mkdir reports
python hatch_build.py -O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all

cat >python <<END
#!/bin/sh
export LD_PRELOAD=$(cc -print-file-name=libasan.so)
export ASAN_OPTIONS=log_path=$copy/reports/asan:detect_leaks=0:allocator_may_return_null=1:quarantine_size_mb=8:handle_segv=0
export UBSAN_OPTIONS=log_path=$copy/reports/ubsan:print_stacktrace=1
exec $(command -v python) "\$@"
END
chmod +x python

status=0
SANITIZER_REPORTS=$copy/reports LUASUP_PYTHON=$copy/python PYTHONPATH=$copy python -m pytest -q -n 3 --dist worksteal "$@" || status=$?
if [ -n "$(ls reports)" ]; then
  head -n 40 reports/*
  exit 1
fi
exit $status
