#!/usr/bin/env bash
# `npm start`: formats disk.img unless it exists, mounts it on mnt, uses it, and unmounts.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/setup.sh start

pintosfs() { node bin/pintosfs.cjs "$@"; }
show() {
  echo "\$ $*"
  "$@"
}

[ -e disk.img ] || show pintosfs mkfs disk.img
mkdir -p mnt
show pintosfs mount disk.img mnt
trap 'show pintosfs umount mnt' EXIT
show mkdir -p mnt/hello
show cp README.md mnt/hello/
show ls -la mnt/hello
show head -n 1 mnt/hello/README.md
