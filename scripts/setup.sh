#!/bin/sh
# Create a virtual environment with bpst and CHOLMOD. SuiteSparse comes from conda-forge if
# micromamba and a C compiler are present, and otherwise from the system's package manager.
set -eu
venv=${BPST_VENV:-.venv}
python=${PYTHON:-python3}
[ ! -x "$venv/bin/python" ] || python=$venv/bin/python

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 15))' || {
    echo "bpst requires Python 3.15, and $python is older." \
        "Delete $venv if it exists, then run: make PYTHON=python3.15" >&2
    exit 1
}

echo "Installing bpst in $venv ..."
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
venv=$(cd "$venv" && pwd)
"$venv/bin/pip" install -q -e .

install_conda_forge_cholmod() {
    prefix=$venv/suitesparse
    # pip's wheel cache is bypassed because the built wheel embeds $prefix as its rpath.
    # -O0 shortens the build. bpst calls CHOLMOD directly and runs none of the compiled wrappers.
    micromamba create -y -q -p "$prefix" --override-channels -c conda-forge "suitesparse>=7.4" &&
        SUITESPARSE_INCLUDE_DIR="$prefix/include/suitesparse" SUITESPARSE_LIBRARY_DIR="$prefix/lib" \
            LDFLAGS="-Wl,-rpath,'$prefix/lib'" CFLAGS="-O0 -g0" CXXFLAGS="-O0 -g0" \
            "$venv/bin/pip" install --no-cache-dir -e ".[cholmod]" &&
        "$venv/bin/python" -c 'import sksparse.cholmod'
}

if "$venv/bin/python" -c 'import sksparse.cholmod' 2>/dev/null; then
    exit 0
fi
if command -v micromamba >/dev/null && command -v cc >/dev/null; then
    echo "Installing SuiteSparse from conda-forge and compiling scikit-sparse ..."
    install_conda_forge_cholmod >"$venv/cholmod.log" 2>&1 && exit 0
    echo "That failed: see $venv/cholmod.log."
fi
"$venv/bin/python" -c 'import ctypes.util, sys; sys.exit(not ctypes.util.find_library("cholmod"))' ||
    sh scripts/install-system-cholmod.sh ||
    echo "CHOLMOD is not installed, so bpst will use SuperLU."
