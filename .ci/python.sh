# shellcheck shell=bash
# Sourced from the repository's root. Puts tpir and the Python tools of the checks on the PATH.
venv=$PWD/target/deploy/venv
[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
if ! cmp -s tests/deploy/requirements.txt "$venv/requirements.txt"; then
  "$venv/bin/pip" install --quiet --disable-pip-version-check --no-compile \
    -r tests/deploy/requirements.txt
  cp tests/deploy/requirements.txt "$venv"
fi

[ -n "${TPIR_BINARY-}" ] || cargo build --workspace --locked
binary=$(realpath "${TPIR_BINARY:-${CARGO_TARGET_DIR:-target}/debug/tpir}")
export PATH=${binary%/*}:$venv/bin:$PATH
export MYPY_CACHE_DIR=$venv/mypy PYTHONPYCACHEPREFIX=$venv/pycache
