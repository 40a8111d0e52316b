# shellcheck shell=bash
# What the checks in ops/checks that start servers share. Source it after ops/common.sh.

umask 022
work=$(mktemp -d)
mkdir "$work/log"

# Says why, shows the end of each log, and ends the check.
fail() {
    tail -n 25 "$work"/log/*.log >&2 || true
    say "FAILED: $*"
    exit 1
}

# Takes what is awaited, and a command that succeeds once it has happened.
await() {
    local deadline=$((SECONDS + 60))
    until "${@:2}" >"$work/log/awaited.log" 2>&1; do
        ((SECONDS < deadline)) || fail "timed out waiting for $1"
        sleep 0.1
    done
}

# Sets each variable named to a port that is free, and below those of labs and of the kernel's choosing.
next_port=$((RANDOM % 2000))
free_ports() {
    local name candidate
    for name; do
        while candidate=$((10000 + next_port++ % 2000)) &&
            grep -qs "$(printf ':%04X ' "$candidate")" /proc/net/{tcp,udp}{,6}; do :; done
        printf -v "$name" %d "$candidate"
    done
}

# Ends a process that this shell started, and waits for it.
end() {
    kill "$1" 2>/dev/null || true
    wait "$1" 2>/dev/null || true
}

# Takes a page, a heading, and the number of a fenced block under it, and prints that block.
block() {
    awk -v heading="## $2" -v wanted="$3" '
        /^```/ { inside = !inside; count += inside && here; next }
        !inside && /^## / { here = $0 == heading }
        inside && here && count == wanted { print; found = 1 }
        END { exit !found }' "${root:?}/docs/$1"
}
