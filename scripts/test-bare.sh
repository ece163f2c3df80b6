#!/usr/bin/env bash
# `npm run test:bare`, or `npm run test:bare -- FILE...` for some of the tests.
#
# Runs the README's two commands on a fresh clone of HEAD, in a new Debian root that has only Node
# and git. So whatever we use without installing it fails here.
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/bare-root.sh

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

if [ $$ != 1 ]; then
  run_in_namespaces bare "$@"
  echo "npm start and npm test pass on a bare Debian."
else
  trap 'exit 130' INT TERM
  home=$1
  root=$home/root
  shift
  mapfile -t proxies < <(env | grep -iE '^(https?|no)_proxy=')
  make_root --include=git
  add_node
  copy_network_settings
  git clone --quiet --no-hardlinks . "$root/root/pintosfs"
  enter_root
  in_bare_environment npm start
  in_bare_environment npm test -- "$@"
fi
