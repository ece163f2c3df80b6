#!/usr/bin/env bash
# Installs what a job (start, test, simulate or bench) lacks on this machine, and builds.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each need is PROGRAM:DEBIAN-PACKAGE.
case "$1" in
  start) [ "$(id -u)" = 0 ] && needs="" || needs="fusermount3:fuse3" ;;
  simulate) needs="" ;;
  bench) needs="git:git fuse2fs:fuse2fs ntfs-3g:ntfs-3g mkfs.ext4:e2fsprogs" ;;
  test) needs="fusermount3:fuse3 git:git cc:gcc make:make sqlite3:sqlite3 rsync:rsync fio:fio
    dbench:dbench stress-ng:stress-ng nbdkit:nbdkit nbdfuse:libnbd-bin mkfs.ext4:e2fsprogs
    script:bsdutils chromium:chromium setfacl:acl setfattr:attr setcap:libcap2-bin
    fakeroot:fakeroot sfdisk:fdisk" ;;
esac

missing=()
for need in $needs; do
  PATH="$PATH:/usr/sbin:/sbin" command -v "${need%:*}" > /dev/null || missing+=("${need#*:}")
done
if [ "${#missing[@]}" -gt 0 ]; then
  if ! command -v apt-get > /dev/null; then
    echo "Install these packages, then run this again: ${missing[*]}" >&2
    exit 1
  fi
  [ "$(id -u)" = 0 ] && as_root=(env) || as_root=(sudo env)
  echo "Installing ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends libc6-dev "${missing[@]}" > /dev/null
fi

# npm ci builds too.
if [ node_modules/.package-lock.json -nt package-lock.json ]; then
  npm run --silent build
else
  npm ci --include=dev
fi
[ "$1" = start ] || [ "$1" = simulate ] || npx tsc --project bench
# This peer of the benchmark's brings a database for each platform, so it stays out of the lockfile.
if [ "$1" = bench ] && [ ! -d node_modules/agentfs-sdk ]; then
  npm install --no-save --ignore-scripts agentfs-sdk@0.6.4
fi
