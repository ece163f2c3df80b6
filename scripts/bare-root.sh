# Makes a minimal Debian in a directory, for test-bare.sh and test-container.sh, which source this.
#
# It is of this machine's release of Debian, and fetches packages from where this machine does. The
# caller sets `home` to a scratch directory, and `root` to the place in it for the new Debian.
PATH="$PATH:/usr/sbin:/sbin"

fail() {
  echo "$1" >&2
  exit 1
}

# Its arguments are further options for debootstrap.
make_root() {
  local release mirror http_proxy="${http_proxy:-}"
  release=$(. /etc/os-release && echo "${VERSION_CODENAME:-}")
  mirrors() { apt-get indextargets --format '$(REPO_URI)' "Origin: Debian" "Codename: $release"; }
  [ -n "$(mirrors)" ] || apt-get update -qq
  mirror=$(mirrors | sed -n 1p)
  [ -n "$mirror" ] || fail "apt knows no mirror of Debian $release; run this on Debian."
  eval "$(apt-config shell http_proxy Acquire::http::Proxy)"
  echo "Making a bare Debian $release in $root"
  http_proxy=$http_proxy debootstrap --variant=minbase "$@" "$release" "$root" "$mirror" \
    > "$home/log" || fail "$(tail "$home/log")"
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

# Installs what the job $1 needs, and runs the calling script again as process 1 of new namespaces,
# with a scratch directory and then the other arguments. Every mount and process ends with those
# namespaces, so that nothing but plain files is left to remove.
run_in_namespaces() {
  [ "$(id -u)" = 0 ] || fail "This needs root; run it with sudo."
  bash scripts/setup.sh "$1"
  home=$(mktemp -d --tmpdir "pintosfs-$1-XXXXXX")
  trap 'rm -rf --one-file-system "$home"' EXIT
  unshare --mount --propagation private --pid --mount-proc --kill-child \
    bash "scripts/test-$1.sh" "$home" "${@:2}"
}
