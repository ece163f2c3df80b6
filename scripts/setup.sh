#!/usr/bin/env bash
# Installs what a job (one of the cases below) lacks on this machine, and builds.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each need is WHAT:DEBIAN-PACKAGE, where WHAT is a program, a shared library or a path.
case "$1" in
  start) [ "$(id -u)" = 0 ] && needs="" || needs="fusermount3:fuse3" ;;
  simulate) needs="" ;;
  windows) needs="wine:wine /usr/lib/wine/wine64:wine64" ;;
  browser) needs="chromium:chromium git:git" ;;
  ceph) needs="ceph-mon:ceph-mon ceph-osd:ceph-osd ceph:ceph-common rbd-fuse:rbd-fuse" ;;
  bare) needs="git:git debootstrap:debootstrap" ;;
  container) needs="buildah:buildah debootstrap:debootstrap" ;;
  bench) needs="git:git fuse2fs:fuse2fs ntfs-3g:ntfs-3g mkfs.ext4:e2fsprogs
    libfuse.so.2:libfuse2" ;;
  test) needs="libfuse.so.2:libfuse2 /usr/include/stdio.h:libc6-dev
    fusermount3:fuse3 git:git cc:gcc make:make sqlite3:sqlite3 rsync:rsync fio:fio
    bsdtar:libarchive-tools xz:xz-utils zstd:zstd bzip2:bzip2
    dbench:dbench stress-ng:stress-ng nbdkit:nbdkit nbdfuse:libnbd-bin mkfs.ext4:e2fsprogs
    script:bsdutils chromium:chromium setfacl:acl setfattr:attr setcap:libcap2-bin
    fakeroot:fakeroot sfdisk:fdisk mkfs.fat:dosfstools mkfs.exfat:exfatprogs mkntfs:ntfs-3g
    mkfs.f2fs:f2fs-tools mkfs.erofs:erofs-utils mkudffs:udftools mkfs.btrfs:btrfs-progs" ;;
esac

has() {
  local PATH="$PATH:/usr/sbin:/sbin"
  case "$1" in
    /*) [ -e "$1" ] ;;
    *.so.*) ldconfig -p | grep -F "$1 " > /dev/null ;;
    *) command -v "$1" > /dev/null ;;
  esac
}

missing=()
for need in $needs; do
  has "${need%:*}" || missing+=("${need#*:}")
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
    apt-get install -y -qq --no-install-recommends "${missing[@]}" > /dev/null
fi

[[ $1 != bare && $1 != container ]] || exit 0

# Where libfuse 2 is missing, fuse-native's install script fails, and npm leaves the package out. No
# package needs its script, so none is run, and an earlier install that lacks it is done again.
if [ ! node_modules/.package-lock.json -nt package-lock.json ] ||
  { [[ $needs = *libfuse2* ]] && [ ! -d node_modules/fuse-native ]; }; then
  npm ci --include=dev --ignore-scripts
fi
# The programs that the library is tried in are too large for every install.
if [[ $1 = test || $1 = browser ]] &&
  [ ! test/node/hosts/node_modules/.package-lock.json -nt test/node/hosts/package-lock.json ]; then
  npm ci --include=dev --ignore-scripts --prefix test/node/hosts
fi
npm run --silent build
[[ $1 != test && $1 != bench ]] || npx tsc --project bench
# This peer of the benchmark's brings a database for each platform, so it stays out of the lockfile.
if [ "$1" = bench ] && [ ! -d node_modules/agentfs-sdk ]; then
  npm install --no-save --ignore-scripts agentfs-sdk@0.6.4
fi
