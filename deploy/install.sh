#!/bin/sh
# Installs, upgrades or removes flexcast on Debian and Raspberry Pi OS. See docs/install.md.
set -eu
umask 022

usage="usage: install.sh [--wheels FOLDER] [--root FOLDER] [--uninstall]"
here=$(cd "$(dirname "$0")" && pwd)
wheels='' root='' uninstall=''

fail() { echo "install.sh: $1" >&2; exit 1; }

while [ $# -gt 0 ]; do
    case $1 in
    --wheels | --root)
        [ -d "${2:-}" ] || fail "$1 needs an existing folder; $usage"
        if [ "$1" = --root ]; then root=$(cd "$2" && pwd); else wheels=$(cd "$2" && pwd); fi
        shift ;;
    --uninstall) uninstall=yes ;;
    -h | --help) echo "$usage"; exit 0 ;;
    *) fail "unknown option $1; $usage" ;;
    esac
    shift
done

home=$root/opt/flexcast
config=$root/etc/flexcast/site.toml
store=$root/var/lib/flexcast/flexcast.db
unit=$root/etc/systemd/system/flexcast.service
launcher=$root/usr/local/bin/flexcast

[ -n "$root" ] || [ "$(id -u)" = 0 ] || fail "this needs root; run it with sudo"
command -v systemctl >/dev/null || fail "systemd is missing; use the container file instead"

remove() {
    [ ! -e "$unit" ] || systemctl disable --now flexcast
    rm -rf "$home" "$unit" "$launcher"
    systemctl daemon-reload
    echo "flexcast is removed. Its user, $(dirname "$config") and $(dirname "$store") are kept."
}

# Beside the running release, which stays untouched if this fails.
build_release() {
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
        fail "Python 3.11 or later is missing; use Debian 12 or later, with python3 installed"
    if ! python3 -c 'import ensurepip' 2>/dev/null; then
        [ -z "$wheels" ] || fail "python3-venv is missing; install that package first"
        apt-get update -qq && apt-get install -y -qq python3-venv
    fi
    mkdir -p "$home"
    release=$(mktemp -d "$home/release-XXXXXX")
    chmod 755 "$release"
    if [ -n "$wheels" ]; then
        set -- --no-index --find-links "$wheels" 'flexcast[encrypted]'
    else
        set -- --prefer-binary "$(dirname "$here")[encrypted]"
    fi
    if ! { python3 -m venv "$release" && "$release/bin/pip" install --quiet --no-cache-dir "$@" &&
        "$release/bin/flexcast" --version; }; then
        rm -rf "$release"
        fail "the packages could not be installed, so nothing was changed; see the lines above"
    fi
    cp "$here/flexcast.service" "$release/"
}

switch_to() {
    ln -sfn "$1" "$home/next"
    sync -f "$home"
    mv -T "$home/next" "$home/current"
    install -D -m 644 "$1/flexcast.service" "$unit"
    systemctl daemon-reload
}

# systemd answers once the agent has said that it is ready. It must then stay up.
starts() {
    systemctl restart flexcast || return 1
    pid=$(systemctl show --property MainPID --value flexcast)
    sleep 10
    systemctl is-active --quiet flexcast &&
        [ "$pid" = "$(systemctl show --property MainPID --value flexcast)" ]
}

upgrade() {
    systemctl stop flexcast
    # The old release would refuse a store that the new one has migrated.
    rm -f "$store.before-upgrade" "$store-journal.before-upgrade"
    for file in "$store" "$store-journal"; do
        if [ -e "$file" ] && ! cp -p "$file" "$file.before-upgrade"; then
            rm -rf "$release" "$store.before-upgrade"
            systemctl start flexcast
            fail "the store could not be copied, so nothing was changed; free some space"
        fi
    done
    switch_to "$release"
    if ! starts; then
        systemctl stop flexcast
        if [ -e "$store.before-upgrade" ]; then
            rm -f "$store-journal"
            for file in "$store" "$store-journal"; do
                [ ! -e "$file.before-upgrade" ] || mv "$file.before-upgrade" "$file"
            done
        fi
        switch_to "$previous"
        rm -rf "$release"
        systemctl start flexcast || true
        fail "the new version did not start, so the old one is back; see journalctl -u flexcast"
    fi
    rm -f "$store.before-upgrade" "$store-journal.before-upgrade"
}

if [ -n "$uninstall" ]; then
    remove
    exit 0
fi

build_release
getent passwd flexcast >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/flexcast --shell /usr/sbin/nologin flexcast
# Some udev rules give USB adapters to plugdev. The unit cannot name a group that may be missing.
for group in dialout plugdev; do
    if getent group "$group" >/dev/null; then usermod --append --groups "$group" flexcast; fi
done
previous=$(readlink "$home/current" || true)
if [ ! -e "$config" ]; then
    # Files made in it belong to the agent's group, and no other user can reach them.
    mkdir -p "$(dirname "$config")"
    chgrp flexcast "$(dirname "$config")"
    chmod 2750 "$(dirname "$config")"
fi
mkdir -p "$(dirname "$launcher")"
ln -sfn "$home/current/bin/flexcast" "$launcher"

if [ ! -e "$config" ]; then
    switch_to "$release"
    outcome="Now set the site up: sudo flexcast init"
elif cmp -s "$here/site.toml" "$config"; then
    switch_to "$release"
    outcome="$config is only the example. Set the site up: sudo flexcast init --force"
elif [ -n "$previous" ]; then
    upgrade
    outcome="It is running: sudo flexcast status"
else
    switch_to "$release"
    starts || outcome="It did not start: sudo flexcast status says why"
    outcome=${outcome:-"It is running: sudo flexcast status"}
fi
systemctl enable --quiet flexcast
for old in "$home"/release-*; do
    [ "$old" = "$release" ] || rm -rf "$old"
done
echo "flexcast is installed. $outcome"
