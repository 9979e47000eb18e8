#!/bin/sh
# Install the system's CHOLMOD and OpenBLAS shared libraries. Never prompts for a password.
set -eu
sudo=sudo
[ "$(id -u)" != 0 ] || sudo=

if command -v apt-get >/dev/null; then
    # The package name ends in the ABI version, which differs between releases.
    install='apt-get update -qq && apt-get install -y -qq "^libcholmod[0-9]+$" libopenblas0-pthread'
elif command -v dnf >/dev/null; then
    install="dnf install -y -q suitesparse"
elif command -v brew >/dev/null; then
    install="brew install suite-sparse" sudo=
else
    echo "No supported package manager found. Install SuiteSparse and OpenBLAS manually." >&2
    exit 1
fi

echo "Installing the system's CHOLMOD ..."
${sudo:+sudo -n} env DEBIAN_FRONTEND=noninteractive sh -c "$install" >/dev/null || {
    echo "To install CHOLMOD, run: ${sudo:+sudo }sh -c '$install'" >&2
    exit 1
}
