#!/usr/bin/env bash
# Installs the Debian packages that the integration tests need, unless they are already there.
# With KEYSTONE_RELEASE=27, it also installs Debian 13's Keystone and LemonLDAP::NG into a chroot, which needs root.
set -euo pipefail

# keystone.js names the same folder. Nothing is mounted in it, so `rm -rf` removes it.
chroot_dir=/var/cache/passport-scoped-token/keystone-27

keystone_packages=(python3-keystone apache2 libapache2-mod-{wsgi-py3,auth-openidc,auth-mellon})
host_packages=(
  "${keystone_packages[@]}" python3-openstackclient python3-oslo.policy python3-keystonemiddleware python3-pycadf
  simplesamlphp php-cli php-xml php-mbstring openssl
  redis-server postgresql nginx-light chromium fonts-dejavu-core
)
chroot_packages=(
  "${keystone_packages[@]}"
  liblemonldap-ng-portal-perl starman libcrypt-{jwt,openssl-rsa,openssl-bignum,openssl-x509}-perl
  lib{string-random,email-sender,mime-tools,io-string}-perl
)
apt_install=(env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends)

# Debian starts a service as it installs it, unless this hook forbids that. The tests start their own.
hook=/usr/sbin/policy-rc.d
write_hook() {
  printf '#!/bin/sh\nexit 101\n' >"$1"
  chmod +x "$1"
}

# Takes the root folder of a system and a list of packages. Prints those that the system lacks.
list_missing() {
  local root=$1 package status
  for package in "${@:2}"; do
    status=$(dpkg-query --root="$root" --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed ]] || echo "$package"
  done
}

install_on_host() {
  local missing service
  mapfile -t missing < <(list_missing / "$@")
  ((${#missing[@]})) || return 0

  ((EUID == 0)) || exec sudo bash "$0"

  if [[ ! -e $hook ]]; then
    trap 'rm -f "$hook"' EXIT
    write_hook "$hook"
  fi
  apt-get update -qq
  "${apt_install[@]}" "${missing[@]}"

  # Keep the new services off after a reboot too, but leave alone those that the machine already had.
  for service in apache2 nginx postgresql redis-server; do
    if [[ -d /run/systemd/system && " ${missing[*]} " == *" $service"* ]]; then
      systemctl disable --now "$service"
    fi
  done
}

create_chroot() {
  install_on_host debootstrap
  apt-get update -qq

  # The Debian archive that this machine's apt already uses.
  local archive
  archive=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  if [[ -z $archive ]]; then
    echo "Keystone 27 comes from Debian's archive, but apt's sources list none. Add one." >&2
    exit 1
  fi

  echo "Installing Keystone 27 into $chroot_dir, which takes a few minutes."
  # An interrupted run may have left half an installation.
  rm -rf --one-file-system "$chroot_dir"
  mkdir -p "$chroot_dir"
  debootstrap --variant=minbase trixie "$chroot_dir" "$archive" | tail -n 3
  # mod_auth_openidc keeps its locks here, and Apache runs as nobody.
  chmod 1777 "$chroot_dir/dev/shm"
  write_hook "$chroot_dir$hook"
}

# This also adds packages to a chroot that has only some of them.
install_in_chroot() {
  [[ -e $chroot_dir/.complete ]] || create_chroot
  local missing
  mapfile -t missing < <(list_missing "$chroot_dir" "$@")
  ((${#missing[@]})) || return 0

  local inside=(env PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 chroot "$chroot_dir")
  "${inside[@]}" apt-get update -qq
  "${inside[@]}" "${apt_install[@]}" -o Dpkg::Use-Pty=0 "${missing[@]}" | tail -n 3
  "${inside[@]}" apt-get clean
  touch "$chroot_dir/.complete"
}

if [[ ${KEYSTONE_RELEASE:-} == 27 ]] && ((EUID != 0)); then
  echo 'Keystone 27 runs in a chroot, which needs root. Run this as root, or unset KEYSTONE_RELEASE.' >&2
  exit 1
fi

install_on_host "${host_packages[@]}"
[[ ${KEYSTONE_RELEASE:-} != 27 ]] || install_in_chroot "${chroot_packages[@]}"
