#!/usr/bin/env bash
# Runs the tests for Windows under Wine. WINDOWS_NODE may name a node.exe of version 22 or later.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh windows

if [ -z "${WINDOWS_NODE:-}" ]; then
  cache="${XDG_CACHE_HOME:-$HOME/.cache}/pintosfs/windows-node-22"
  export WINDOWS_NODE="$cache/node.exe"
  if [ ! -f "$WINDOWS_NODE" ]; then
    if ! command -v micromamba > /dev/null; then
      echo "Install micromamba, or set WINDOWS_NODE to a node.exe, then run this again." >&2
      exit 1
    fi
    micromamba create -q -y -p "$cache" --platform win-64 --override-channels -c conda-forge \
      nodejs=22
  fi
fi
exec node --test --test-reporter=spec --test-timeout=400000 test/host/windows.suite.js
