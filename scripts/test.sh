#!/usr/bin/env bash
# `npm test`, or `npm test -- FILE...` for some of the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh test

[ $# -gt 0 ] || set -- test/*/*.test.js
[ "$(id -u)" = 0 ] || echo "Not root: the tests that mount will be SKIPPED." >&2
# A test's own timeout cannot end a call that hangs on a mount, so each file has one too.
exec node --test --test-reporter=spec --test-concurrency=2 \
  --test-timeout=$((400000 * ${SCALE:-1})) "$@"
