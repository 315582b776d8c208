# Sourced by the other scripts, from the project's root.

# ensure FOLDER PYTHON REQUIREMENT: a virtual environment with the project installed in it.
ensure() {
    local folder=$1 python=$2 requirement=$3 stamp
    stamp="$PWD $(cksum <pyproject.toml)"
    grep -qxF "$requirement $stamp" "$folder/installed" 2>/dev/null && return
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "mintime_jax needs Python 3.11 or later. Name one with PYTHON=/path/to/python." >&2
        return 1
    fi
    echo "Installing into $folder" >&2
    [ -x "$folder/bin/pip" ] || "$python" -m venv "$folder"
    "$folder/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$requirement" >&2
    echo "$requirement $stamp" >>"$folder/installed"
}
