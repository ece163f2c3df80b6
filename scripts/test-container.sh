#!/usr/bin/env bash
# `npm run test:container`: builds the Dockerfile with buildah, and uses a volume in the result.
#
# No image is pulled. The base is a new Debian with conda-forge's build of the Node that the
# Dockerfile names, which micromamba fetches.
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/bare-root.sh

buildah() {
  TMPDIR=$home BUILDAH_ISOLATION=chroot command buildah --storage-driver vfs \
    --root "$home/storage" --runroot "$home/run" "$@"
}

# Node's libraries and programs stay off the paths, where they could stand in for a missing package.
add_node() {
  micromamba create --quiet --yes --prefix "$root/opt/node" --relocate-prefix /opt/node \
    --always-copy --override-channels --channel conda-forge "nodejs=$major"
  ln -s /opt/node/bin/{node,npm,npx} "$root/usr/local/bin/"
}

make_base() {
  local container
  container=$(buildah from scratch)
  rm -rf "$root"/var/cache/apt/archives/*.deb "$root/opt/node/include"
  buildah add --quiet "$container" "$root" /
  buildah config --env NODE_EXTRA_CA_CERTS=/etc/trusted.pem \
    --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" localhost/base
}

# This runs in the container.
use_a_volume() {
  [[ $(node --version) = "v$1."* ]]
  mkfs.pintosfs disk.img 64M
  mkdir mnt
  pintosfs mount disk.img mnt
  echo hello > mnt/first
  pintosfs umount mnt
  mount -t fuse.pintosfs disk.img mnt
  cp mnt/first mnt/second
  pintosfs umount mnt
  fsck.pintosfs disk.img
  for format in xz zst bz2; do
    pintosfs tar disk.img --file "disk.tar.$format"
    pintosfs mkfs "$format.img" 8M --quiet --from "disk.tar.$format"
    [ "$(pintosfs cat "$format.img:/second")" = hello ]
  done
  fusermount3 --version
}

if [ $$ != 1 ]; then
  command -v micromamba > /dev/null || fail "This needs micromamba, to fetch Node; install it."
  run_in_namespaces container
  echo "The container builds, and formats, mounts, writes and unmounts a volume."
else
  trap 'exit 130' INT TERM
  home=$1
  root=$home/root
  major=$(sed -n 's/^ARG BASE=node:\([0-9]*\).*/\1/p' Dockerfile)
  make_root
  add_node
  copy_network_settings
  make_base
  buildah build --pull-never --build-arg BASE=localhost/base --tag localhost/pintosfs .
  container=$(buildah from --pull-never --device /dev/fuse --cap-add SYS_ADMIN localhost/pintosfs)
  buildah run "$container" -- bash -euxc "$(declare -f use_a_volume); use_a_volume $major"
fi
