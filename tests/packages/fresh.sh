#!/usr/bin/env bash
# Follows docs/install.md with the real apt. ops/fresh runs it in a fresh Debian: first `install`, then `use`.
set -Eeuo pipefail
# shellcheck source=ops/common.sh
. "$(dirname "$0")/../../ops/common.sh"
# shellcheck source=tests/packages/helpers.sh
. "$root/tests/packages/helpers.sh"
trap '((BASH_SUBSHELL)) || fail "$BASH_COMMAND"' ERR
[ -d /packages ] || fail "only ops/fresh may run this, since it changes the system"
cd /packages
export DEBIAN_FRONTEND=noninteractive

follow() {
    block install.md "$@" >"$work/block.sh"
    # shellcheck source=/dev/null
    . "$work/block.sh" >>"$work/log/manual.log" 2>&1
}

apt() {
    apt-get --yes --no-install-recommends "$@"
}

# There is no systemd here.
systemctl() {
    case ${*: -1} in
    kamailio)
        [ -z "${kamailio:-}" ] || end "$kamailio"
        install -d -o kamailio /run/kamailio
        kamailio -DD -E -u kamailio -g kamailio -m 64 >>"$work/log/kamailio.log" 2>&1 &
        kamailio=$!
        await Kamailio kamcmd core.uptime
        ;;
    mcx-admin) env -u MCX_DATABASE_URL mcx-admin serve >>"$work/log/mcx-admin.log" 2>&1 & ;;
    esac
}

if [ "$1" = install ]; then
    say "fresh: installing"
    printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
    chmod +x /usr/sbin/policy-rc.d
    apt update >"$work/log/apt.log" 2>&1
    apt install iproute2 >>"$work/log/apt.log" 2>&1
    follow Packages 1
    exit
fi

ip link set lo up
service postgresql start >"$work/log/postgres.log"
await Postgres pg_isready
follow Postgres 1
follow "The API" 1
follow "Adding the module to a Kamailio" 1
follow "Adding the module to a Kamailio" 2
say "fresh: a first alert on $(kamailio -v | sed -n 1p), $(psql -V)"
# From here on the commands must find the database by themselves.
unset MCX_DATABASE_URL
follow "A first alert" 1
await "the node to have the areas" bash -c 'kamcmd mcx.status | grep -F "areas: 3"'
follow "A first alert" 2
await "the controller" grep -F "sip:valley@mcx.example affiliated" "$work/log/manual.log"
follow "A first alert" 3
await "the alert" grep -F "EMERGENCY ALERT from sip:train-4711@mcx.example" "$work/log/manual.log"

say "fresh: uninstalling"
follow Uninstalling 1
follow Uninstalling 2
kamailio -c >"$work/log/check.log" 2>&1
# Postgres has files of its own called mcxt.
left=$(find /etc /usr /var/lib -iname '*mcx*' ! -name '*.dpkg-old' ! -name 'mcxt*')
[ -z "$left" ] || fail "these are left: $left"
say "fresh: passed"
