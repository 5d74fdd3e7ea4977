#!/bin/sh
# Installs a bundle from `dcn provision` as a systemd service. Safe to run again.
set -eu
umask 022

fail() { echo "install.sh: $*" >&2; exit 2; }
usage="usage: sudo sh install.sh BUNDLE [SOURCE]
  BUNDLE  a node's or the aggregator's folder from \`dcn provision\`
  SOURCE  a checkout, wheel or git+URL of dcn: needed the first time, and to upgrade
  With DCN_ROOT=DIR set, installs under DIR and starts nothing."
case ${1:-} in -h | --help) echo "$usage"; exit 0 ;; esac
[ $# = 1 ] || [ $# = 2 ] || fail "$usage"
bundle=$(realpath -m -- "$1") source=${2:-} root=${DCN_ROOT:+$(realpath -m -- "$DCN_ROOT")}
venv=$root/opt/dcn cache=$root/var/cache/dcn

if [ -f "$bundle/node.toml" ]; then role=node program=dcn
elif [ -f "$bundle/aggregator.toml" ]; then role=aggregator program=uvicorn
else fail "$bundle: not a bundle, as it has no node.toml or aggregator.toml"; fi
unit=dcn-$role.service etc=$root/etc/dcn/$role
for file in ca.pem cert.pem key.pem "$unit"; do
    [ -f "$bundle/$file" ] || fail "$bundle: $file is missing"
done

# A node and an aggregator share the environment, so it must suit both.
service=$bundle/aggregator.toml extra=''
[ -f "$service" ] || service=$root/etc/dcn/aggregator/aggregator.toml
if grep -qs '^ *dnp3_listen *=' "$service"; then extra='[dnp3]'
elif [ -f "$service" ]; then extra='[service]'; fi
# A new system Python leaves an environment's programs in place, with none of their libraries.
runs() { "$venv/bin/$1" --version >/dev/null 2>&1; }
installed() {
    runs "$program" || return 1
    [ "$role$extra" != 'aggregator[dnp3]' ] || "$venv/bin/pip" show --quiet py1815 2>/dev/null
}
case $source in
'') if ! installed; then
        for source in "$cache"/dcn-*.whl; do :; done
        [ -f "$source" ] || fail "the $role's software is not installed for this Python: give a SOURCE"
    fi ;;
git+*) ;;
# pip would take a bare word for a package name, and the name on PyPI is not this project's.
*) [ -e "$source" ] || fail "$source: not a folder, a wheel or a git+URL"
   source=$(realpath -- "$source") ;;
esac
[ "$(id -u)" = 0 ] || fail "run this as root, with sudo"

action=start
if [ -n "$source" ]; then
    wheels=$(mktemp -d)
    trap 'rm -rf "$wheels"' EXIT
    if ! runs pip; then
        python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
            fail "python3 must be 3.11 or later, with its venv module (Debian's python3-venv)"
        echo "making $venv for $(python3 --version)"
        python3 -m venv --clear "$venv"
    fi
    # 32-bit Pi OS may run a 64-bit kernel, and pip would then set about compiling uvloop.
    personality=''
    if [ "$(uname -m) $(getconf LONG_BIT)" = "aarch64 32" ]; then
        "$venv/bin/pip" install --quiet "pip>=24.1"
        personality=linux32
    fi
    "$venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$wheels" "$source"
    set -- "$wheels"/dcn-*.whl
    [ -f "$1" ] || fail "$source: not dcn"
    $personality "$venv/bin/pip" install --quiet --prefer-binary "$1$extra"
    # Two commits can share a version number, and pip would keep the older one.
    "$venv/bin/pip" install --quiet --no-deps --force-reinstall "$1"
    # Kept to make the environment again. The playbook's notes there are about the last wheel.
    if ! cmp -s "$1" "$cache/${1##*/}"; then
        rm -rf "$cache"
        install -D -m 644 "$1" "$cache/${1##*/}"
    fi
    action=restart
fi

mkdir -p "$etc" "$root/etc/systemd/system"
systemd-sysusers ${root:+"--root=$root"} --inline "u dcn-$role - \"dcn $role\""
user=$(awk -F: -v name="dcn-$role" '$1 == name { print $3 }' "$root/etc/passwd")

# A reload takes neighbours, command nodes, the fleet's size and certificates. The rest needs a restart.
fixed() { awk '/^\[/ { skip = /^\[\[(neighbours|command_nodes)]]/ } !skip && NF && !/^(#|nodes =)/' "$1"; }
if [ -f "$etc/$role.toml" ] && [ "$(fixed "$etc/$role.toml")" != "$(fixed "$bundle/$role.toml")" ]; then
    action=restart
fi
# Copies a file if it differs, keeping what it replaces as NAME.~N~. Arguments: from, to, mode, owner.
put() {
    ! cmp -s "$1" "$2" || return 1
    install --verbose -D --backup=numbered -m "$3" -o "$4" "$1" "$2" || exit 1
}
for file in "$bundle"/*.toml "$bundle"/*.pem "$bundle"/*.key "$bundle"/*token "$bundle"/maps/*; do
    [ -f "$file" ] || continue
    case $file in *key.pem | *.key | *token) mode=600 owner=$user ;; *) mode=644 owner=0 ;; esac
    if put "$file" "$etc/${file#"$bundle"/}" $mode "$owner" && [ $action = start ]; then
        action=reload-or-restart
    fi
done
if put "$bundle/$unit" "$root/etc/systemd/system/$unit" 644 0; then action=restart; fi
mkdir -p "$root/usr/local/bin"
for name in dcn aggregator; do
    [ -e "$root/usr/local/bin/$name" ] || ln -sf "$venv/bin/$name" "$root/usr/local/bin/$name"
done

systemctl ${root:+"--root=$root"} --quiet enable "$unit"
if [ -z "$root" ]; then
    systemctl daemon-reload
    systemctl $action "$unit"
fi
echo "$unit is installed, with its settings in $etc (${root:+not run: }systemctl $action)"
