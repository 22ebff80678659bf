#!/usr/bin/env bash
# Installs whichever of the Debian packages that the integration tests need are missing.
set -euo pipefail

packages=(
  python3-keystone python3-openstackclient python3-oslo.policy python3-keystonemiddleware
  apache2 libapache2-mod-wsgi-py3 libapache2-mod-auth-openidc libapache2-mod-auth-mellon
  simplesamlphp php-cli php-xml php-mbstring openssl
  redis-server nginx-light chromium fonts-dejavu-core
)

missing=()
for package in "${packages[@]}"; do
  status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
  [[ $status == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

((EUID == 0)) || exec sudo bash "$0"

# Debian starts a service as it installs it, unless this hook forbids that. The rig runs its own.
hook=/usr/sbin/policy-rc.d
if [[ ! -e $hook ]]; then
  trap 'rm -f "$hook"' EXIT
  printf '#!/bin/sh\nexit 101\n' >"$hook"
  chmod +x "$hook"
fi

apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"

# Keep them off after a reboot too, but leave alone a service that the machine already had.
for service in apache2 nginx redis-server; do
  if [[ -d /run/systemd/system && " ${missing[*]} " == *" $service"* ]]; then
    systemctl disable --now "$service"
  fi
done
