# shellcheck shell=bash
# What the commands in this directory share: installing what is missing, and building.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
PATH=$PATH:/usr/sbin:$HOME/.cargo/bin
target=${CARGO_TARGET_DIR:-$root/target}

say() {
    echo "== $*" >&2
}

# Whether a program is on the path, or a file matches a pattern.
has() {
    command -v "$1" >/dev/null || compgen -G "$1" >/dev/null
}

# Takes pairs of a Debian package and what shows that it is there, and installs the missing ones.
need() {
    local missing=() sudo=()
    while (($#)); do
        has "$2" || missing+=("$1")
        shift 2
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || sudo=(sudo)
    if ! has apt-get || ! has "${sudo[0]:-apt-get}"; then
        say "Missing, by their Debian names: ${missing[*]}. Install them, and run this again."
        exit 1
    fi
    say "Installing Debian packages: ${missing[*]}"
    # Debian would start each package's own service, which nothing here needs.
    # shellcheck disable=SC2016
    "${sudo[@]}" bash -ec '
        if [ ! -e /usr/sbin/policy-rc.d ]; then
            trap "rm -f /usr/sbin/policy-rc.d" EXIT
            printf "#!/bin/sh\nexit 101\n" >/usr/sbin/policy-rc.d
            chmod +x /usr/sbin/policy-rc.d
        fi
        apt-get update -q
        DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "$@"
    ' install "${missing[@]}" >&2
}

need_rust() {
    if ! has cargo; then
        say "Rust is missing. Install it with rustup, and run this again."
        exit 1
    fi
    need gcc cc libc6-dev /usr/include/stdio.h
}

need_lab() {
    need_rust
    local initdb='/usr/lib/postgresql/*/bin/initdb'
    has initdb && initdb=initdb
    need kamailio kamailio postgresql "$initdb" sip-tester sipp
}

# What the benchmark compares with. PostGIS must be for the newest Postgres here, which the lab runs.
need_baselines() {
    local series
    series=$(compgen -G '/usr/lib/postgresql/*' | sort -V | tail -n 1)
    series=${series##*/}
    need kamailio-xml-modules '/usr/lib*/*/kamailio/modules/xmlops.so' \
        kamailio-postgres-modules '/usr/lib*/*/kamailio/modules/db_postgres.so' \
        "postgresql-$series-postgis-3" "/usr/lib/postgresql/$series/lib/postgis-3.so" \
        "postgresql-$series-postgis-3-scripts" "/usr/share/postgresql/$series/extension/postgis.control" \
        libgeos-dev /usr/include/geos_c.h pkgconf pkg-config
}

# Sets `bin` to the directory of the programs. MCX_PROFILE=dev picks the debug build.
choose_profile() {
    profile=${MCX_PROFILE:-release}
    bin=$target/${profile/#dev/debug}
}

# shellcheck disable=SC2120
build() {
    choose_profile
    [ -x "$bin/mcx-tools" ] || say "Building for the first time, which takes some minutes"
    cargo build --locked --workspace --profile "$profile" --manifest-path "$root/Cargo.toml" "$@"
}
