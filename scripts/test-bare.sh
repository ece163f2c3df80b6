#!/usr/bin/env bash
# `npm run test:bare`, or `npm run test:bare -- FILE...` for some of the tests.
#
# Runs the README's two commands on a fresh clone of HEAD, in a new Debian root that has only Node
# and git. So whatever we use without installing it fails here. The root is of this machine's
# release of Debian, and fetches packages from where this machine does.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PATH:/usr/sbin:/sbin"

fail() {
  echo "$1" >&2
  exit 1
}

make_root() {
  local release mirror http_proxy="${http_proxy:-}"
  release=$(. /etc/os-release && echo "${VERSION_CODENAME:-}")
  mirrors() { apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Codename: $release"; }
  [ -n "$(mirrors)" ] || apt-get update -qq
  mirror=$(mirrors | sed -n 1p)
  [ -n "$mirror" ] || fail "apt knows no mirror of Debian $release; run this on Debian."
  eval "$(apt-config shell http_proxy Acquire::http::Proxy)"
  echo "Making a bare Debian $release in $root"
  http_proxy=$http_proxy debootstrap --variant=minbase --include=git "$release" "$root" "$mirror" \
    > "$home/log" || fail "$(tail "$home/log")"
}

add_node() {
  local npm
  npm=$(dirname "$(realpath "$(command -v npm)")")/..
  cp "$(node -p process.execPath)" "$root/usr/local/bin/node"
  mkdir -p "$root/usr/local/lib/node_modules"
  cp -RL "$npm" "$root/usr/local/lib/node_modules/npm"
  for name in npm npx; do
    ln -s "../lib/node_modules/npm/bin/$name-cli.js" "$root/usr/local/bin/$name"
  done
}

copy_network_settings() {
  local certificates=/etc/ssl/certs/ca-certificates.crt
  cp -L /etc/hosts /etc/resolv.conf "$root/etc/"
  apt-config dump Acquire::{http,https,Check-Date,Check-Valid-Until} \
    > "$root/etc/apt/apt.conf.d/network"
  npm config get registry proxy https-proxy | grep -v '=null$' > "$root/root/.npmrc"
  # A file of its own, since installing the package ca-certificates rewrites the usual one.
  for file in "$certificates" "$(npm config get cafile)" "${NODE_EXTRA_CA_CERTS:-}"; do
    [ ! -f "$file" ] || cat "$file"
  done > "$root/etc/trusted.pem"
  echo 'Acquire::https::CaInfo "/etc/trusted.pem";' >> "$root/etc/apt/apt.conf.d/network"
}

# pivot_root, because the tests make user namespaces, which Linux refuses under chroot.
enter_root() {
  mount --bind "$root" "$root"
  mount -t proc proc "$root/proc"
  mount --rbind /dev "$root/dev"
  mount --rbind /sys "$root/sys"
  cd "$root"
  pivot_root . mnt
  hash -r
  umount --lazy /mnt
  cd /root/pintosfs
}

in_bare_environment() {
  env -i HOME=/root PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin CI=true \
    NODE_EXTRA_CA_CERTS=/etc/trusted.pem "${proxies[@]}" "$@"
}

# The script runs itself again in namespaces of its own. Every mount and process ends with them, so
# that nothing but plain files is left to remove.
if [ $$ != 1 ]; then
  [ "$(id -u)" = 0 ] || fail "This needs root; run it with sudo."
  bash scripts/setup.sh bare
  home=$(mktemp -d --tmpdir pintosfs-bare-XXXXXX)
  trap 'rm -rf --one-file-system "$home"' EXIT
  unshare --mount --propagation private --pid --mount-proc --kill-child \
    bash scripts/test-bare.sh "$home" "$@"
  echo "npm start and npm test pass on a bare Debian."
else
  trap 'exit 130' INT TERM
  home=$1
  root=$home/root
  shift
  mapfile -t proxies < <(env | grep -iE '^(https?|no)_proxy=')
  make_root
  add_node
  copy_network_settings
  git clone --quiet --no-hardlinks . "$root/root/pintosfs"
  enter_root
  in_bare_environment npm start
  in_bare_environment npm test -- "$@"
fi
