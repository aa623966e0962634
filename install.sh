#!/bin/sh
# Install or upgrade smated from this checkout, with its systemd units. Run it as root.
# Everything is fetched and built first, so a failure there leaves the system as it was.
set -eu
umask 022

source=$(dirname "$(readlink -f "$0")")
home=/opt/smated
. "$source/scripts/find-rust"

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

has() { command -v "$1" >/dev/null; }

# Prints what makes a Python unfit, or nothing.
objection_to() {
    "$1" -I - 2>/dev/null <<'END' || echo "$1 is missing, or too old"
import os, sys
real = os.path.realpath(sys.executable)
if sys.version_info < (3, 11):
    print(real + " is too old")
elif real.startswith(("/home/", "/root/", "/run/user/", "/tmp/", "/var/tmp/")):
    print(real + " is in a home or temporary folder, which the unit hides from the daemon")
else:
    from pathlib import Path
    if not all(each.stat().st_mode & 0o001 for each in (Path(real), *Path(real).parents)):
        print(real + " cannot be run by the daemon's user")
END
}

# Unless one is named, the system's own stands in for an unfit one on PATH, such as pyenv's.
choose_python() {
    python=${PYTHON:-python3}
    objection=$(objection_to "$python")
    if [ -n "$objection" ]; then
        [ -z "${PYTHON:-}" ] && [ -z "$(objection_to /usr/bin/python3)" ] ||
            fail "$objection. Install Python 3.11 or later for the whole system, and name it in PYTHON if it is not python3."
        echo "$objection, so /usr/bin/python3 is used."
        python=/usr/bin/python3
    fi
    python=$("$python" -I -c 'import os, sys; print(os.path.realpath(sys.executable))')
    "$python" -c 'import ensurepip' 2>/dev/null ||
        fail "needs Python's venv module. On Debian and Ubuntu: apt-get install python3-venv"
}

pip() { "$work/tools/bin/python" -m pip --quiet --disable-pip-version-check "$@" >"$work/log" 2>&1; }

show_log() { tail -n 15 "$work/log" | sed 's/^/  /' >&2; }

can_compile() {
    has_rust && has c++ && has make && has pkg-config && pkg-config --exists openssl libffi &&
        [ -e "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ]
}

gather_packages() {
    pip wheel --only-binary :all: --wheel-dir "$work/wheels" "$source" && return
    if ! can_compile; then
        show_log
        fail "pip could not get ready-made packages for $(uname -m), and nothing was changed." \
            "If it reaches its index, they must be compiled, as on 32-bit ARM. That takes a current Rust, and on Debian:" \
            "apt-get install build-essential pkg-config python3-dev libffi-dev libssl-dev"
    fi
    echo "Some packages are not ready-made for $(uname -m). Compiling them can take hours on a small machine."
    pip wheel --prefer-binary --wheel-dir "$work/wheels" "$source" && return
    show_log
    fail "pip failed as above, and nothing was changed."
}

build_engine() {
    slower="Going on without it: the tunnel works the same, but takes more CPU."
    if ! has_rust; then
        echo "The compiled engine needs Rust $oldest_rust or later and a C compiler; scripts/install-rust gets them."
        echo "$slower"
        return
    fi
    echo "Building the compiled engine, which takes some minutes."
    export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$work/target}" MATURIN_NO_INSTALL_RUST=1
    pip wheel --no-deps --wheel-dir "$work/wheels" "$source/native" && return
    show_log
    echo "The compiled engine could not be built. $slower"
}

# Into a new environment each time, so that nothing of an older release or an older Python is left in it.
install_files() {
    "$python" -m venv --clear --without-pip "$home"
    pip --python "$home/bin/python" install --no-index --no-deps "$work"/wheels/*.whl ||
        { show_log; fail "could not write $home. Mend that and run this again before a tunnel restarts."; }
    ln -sf "$home/bin/smated" /usr/local/bin/smated
    echo 'u smated - "smated tunnels"' | systemd-sysusers -
    install -d -m 0755 /etc/smated
    install -D -m 0644 -t /usr/local/lib/systemd/system "$source"/systemd/*.service
    if [ -d /run/systemd/system ]; then
        systemctl daemon-reload
    fi
}

[ $# -eq 0 ] || fail "takes no arguments. It installs smated in $home, with its systemd units."
[ "$(id -u)" -eq 0 ] || fail "needs root. Run: sudo $0"
has systemctl ||
    fail "this system has no systemd. Install with pip, and have your init system start 'smated run FILE'."
[ ! -e /usr/lib/smated/pyvenv.cfg ] ||
    fail "smated is installed as a package. Upgrade that, or first run: apt-get remove smated"
choose_python

work=$(mktemp -d /var/tmp/smated-install.XXXXXX) # /tmp is often in a small router's memory
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
"$python" -m venv "$work/tools"
gather_packages
build_engine
install_files

echo "Installed $(/usr/local/bin/smated --version)."
echo "For a new tunnel, run 'smated add-site NAME --invite' at the hub. After an upgrade: systemctl restart 'smated@*'"
