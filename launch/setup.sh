# Sourced by run and test, which set $root. `set_up EXTRAS` installs the checkout into $root/.venv, once.

venv=$root/.venv

fail() {
    echo "launch: $*" >&2
    exit 1
}

find_python() {
    for name in ${PYTHON:+"$PYTHON"} python3 python3.14 python3.13 python3.12 python3.11 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    fail "Python 3.11 or newer was not found; name one in PYTHON"
}

# Some systems ship Python without ensurepip. Their own pip, or uv, can then install the packages.
install() {
    if "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        "$venv/bin/python" -m pip install --disable-pip-version-check "$@"
    elif "$python" -m pip --version >/dev/null 2>&1; then
        "$python" -m pip --python "$venv/bin/python" install --disable-pip-version-check "$@"
    elif command -v uv >/dev/null; then
        uv pip install --python "$venv/bin/python" "$@"
    else
        fail "$python has no pip; install it (on Debian and Ubuntu: apt install python3-venv)," \
            "and remove $venv"
    fi
}

set_up() {
    stamp=$venv/.installed-$1
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ ! -x "$venv/bin/python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        python=$(find_python)
        echo "launch: installing distpolar[$1] into $venv" >&2
        if [ ! -x "$venv/bin/python" ]; then
            "$python" -m venv --clear "$venv" >/dev/null 2>&1 ||
                "$python" -m venv --clear --without-pip "$venv"
        fi
        (cd "$root" && install --quiet --editable ".[$1]") >&2 || fail "the installation failed"
        echo "$wanted" >"$stamp"
    fi
    PATH=$venv/bin:$PATH
    export PATH
}
