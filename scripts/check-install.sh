#!/bin/sh
# Install from a wheel and from a git URL with no compiler, and run the demo outside the checkout.
# This environment has no scikit-sparse, so it uses the system's CHOLMOD if there is one.
set -eu
checkout=$(pwd)
temporary_directory=$(mktemp -d)
trap 'rm -rf "$temporary_directory"' EXIT

"$PYTHON" -m build --wheel --outdir "$temporary_directory" . >/dev/null
"$PYTHON" -m venv "$temporary_directory/env"
cd "$temporary_directory"
wheel=$(ls ./*.whl)
unset PYTHONPATH
export CC=false CXX=false OPENBLAS_NUM_THREADS=1

# Arguments: a pip requirement, and the value of BPST_SOLVER (empty for the default).
check_demo() {
    env/bin/pip install -q "$1"
    rm -rf bpst-demo bpst-lessons
    BPST_SOLVER=$2 env/bin/bpst demo >summary.txt
    grep -qiE "${2:-cholmod|superlu}" summary.txt
    test -s bpst-demo/salish-sea.png
    env/bin/bpst notebooks >/dev/null
    test -s bpst-lessons/01-first-fit.ipynb
    echo "The demo runs from $1 on $(grep -oEm1 'CHOLMOD|SuperLU' summary.txt)"
}

solver=${BPST_REQUIRE_CHOLMOD:+cholmod}
check_demo "$wheel" superlu
check_demo "$wheel[all]" "$solver"
env/bin/pip uninstall -q -y bpst
check_demo "bpst[all] @ git+file://$checkout" "$solver"

# Run the solver tests on the system's CHOLMOD. The copies import the installed bpst.
cp "$checkout"/tests/linalg/test_cholmod.py "$checkout"/tests/linalg/test_inverses.py "$checkout/tests/conftest.py" .
env/bin/pip install -q pytest
env/bin/pytest -q -o markers=slow test_*.py
