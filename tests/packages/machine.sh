# shellcheck shell=bash
# A machine in a directory, on which the manual's commands can be run. Its root is $top, its servers
# have free loopback ports, and functions stand in for the commands that would change the real system.
# Source it after helpers.sh.

top=${work:?}/root
declare postgres_port api_port sip_port metrics_port
free_ports postgres_port api_port sip_port metrics_port
declare -A pids

postgres_bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
PATH=$top/usr/bin:$postgres_bin:$PATH
unset "${!MCX_@}" "${!PG@}"
export PGHOST=$work/postgres PGPORT=$postgres_port PGUSER=postgres

# Moves the paths and ports in a text onto this machine.
relocate() {
    sed -E -e "s#(^|[ <>=\"'])/(etc|lib|run|usr|var)/#\\1$top/\\2/#g" \
        -e "s/:5432\\b/:$postgres_port/g; s/:8080\\b/:$api_port/g" \
        -e "s/:5060\\b/:$sip_port/g; s/:9560\\b/:$metrics_port/g"
}

# Takes what `block` does, and runs that block in this shell.
follow() {
    block "$@" | relocate >"$work/block.sh" || fail "docs/$1 has no block $3 under \"$2\""
    # shellcheck source=/dev/null
    . "$work/block.sh"
}

# Becomes a command, run as the user given if this is root. Call it in a subshell.
become() {
    ((EUID == 0)) || exec "${@:2}"
    exec setpriv --reuid "$1" --regid "$(id -g "$1")" --clear-groups "${@:2}"
}

# The configuration that Debian ships, even if this system's has been edited.
stock_kamailio_cfg() {
    if [[ $(dpkg --verify kamailio || true) == */etc/kamailio/kamailio.cfg* ]]; then
        (cd "$work" && apt-get download -q kamailio >&2)
        dpkg-deb --fsys-tarfile "$work"/kamailio_*.deb | tar -xO ./etc/kamailio/kamailio.cfg
    else
        cat /etc/kamailio/kamailio.cfg
    fi
}

# Makes what Debian's own packages would: Kamailio's directories, and a running Postgres.
boot() {
    chmod 755 "$work"
    mkdir -p "$top"/{etc/kamailio,run/kamailio} "$PGHOST"
    stock_kamailio_cfg >"$top/etc/kamailio/kamailio.cfg"
    local modules
    modules=$(kamailio -I | sed -n 's/.*paths to modules: //p')
    # It stays on loopback whatever the manual says.
    cat >"$top/etc/kamailio/kamailio-local.cfg" <<END
listen=127.0.0.1:$sip_port
auto_aliases=no
mpath="$top$modules:$modules"
END
    if ((EUID == 0)); then
        chown kamailio: "$top/run/kamailio"
        chown postgres: "$PGHOST"
    fi
    (cd / && become postgres initdb --username=postgres --auth-local=trust --auth-host=scram-sha-256 \
        --locale=C.UTF-8 --no-sync "$PGHOST") >"$work/log/postgres.log" 2>&1
    (cd / && become postgres postgres -D "$PGHOST" -k "$PGHOST" -h 127.0.0.1) >>"$work/log/postgres.log" 2>&1 &
    pids[postgres]=$!
    await Postgres pg_isready
}

halt_machine() {
    systemctl stop kamailio mcx-admin
    [ -z "${pids[postgres]:-}" ] || kill -INT "${pids[postgres]}"
    wait
}

# `apt install`: unpacks each file, keeps the conffiles that are there, and configures the module.
apt() {
    local package name control old fake=()
    ((EUID == 0)) || fake=(fakeroot)
    for package in "${@:2}"; do
        [[ $package == *.deb ]] || continue
        name=$(dpkg-deb --field "$package" Package)
        control=$work/control/$name old=
        if [ -d "$control" ]; then
            old=$(dpkg-deb --field "$package" Version)
            dpkg-deb --fsys-tarfile "$package" | tar -xp -C "$top" --exclude ./etc --exclude ./var
        else
            mkdir -p "$control"
            dpkg-deb --control "$package" "$control"
            dpkg-deb --extract "$package" "$top"
        fi
        # mcx-admin's scripts are all debhelper's, and would talk to the real systemd.
        case $name in
        kamailio-mcx-modules) DPKG_ROOT=$top "${fake[@]}" "$control/postinst" configure "$old" ;;
        mcx-admin) [ -z "$old" ] || systemctl restart mcx-admin ;;
        esac
    done
}

# `runuser -u postgres --`: the environment already names the superuser of the private cluster.
runuser() {
    "${@:4}"
}

kamcmd() {
    command kamcmd -s "unix:$top/run/kamailio/kamailio_ctl" "$@"
}

unit_setting() {
    sed -n "s/^$1=//p" "$top"/lib/systemd/system/mcx-admin.service | relocate
}

# With the memory that Debian's unit gives it.
run_kamailio() {
    become kamailio kamailio -DD -E -f "$top/etc/kamailio/kamailio.cfg" -Y "$top/run/kamailio" -m 64 -M 8 -x tlsf
}

# With nothing but the unit's own command and settings. Its user does not exist here.
run_mcx_admin() {
    local settings command
    mapfile -t settings < <(grep '^[A-Z]' "$(unit_setting EnvironmentFile)" | sed "s/:8080\$/:$api_port/")
    read -ra command < <(unit_setting ExecStart)
    become nobody env -i "${settings[@]}" "${command[@]}"
}

systemctl() {
    local unit
    for unit in "${@:2}"; do
        [ "$unit" != --now ] || continue
        if [ "$1" = reload ]; then
            MAINPID=${pids[$unit]} bash -c "$(unit_setting ExecReload)"
            continue
        fi
        [ -z "${pids[$unit]:-}" ] || end "${pids[$unit]}"
        pids[$unit]=
        if [ "$1" != stop ]; then
            (cd / && "run_${unit/-/_}") >>"$work/log/$unit.log" 2>&1 &
            pids[$unit]=$!
        fi
    done
}
