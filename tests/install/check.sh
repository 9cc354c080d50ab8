#!/usr/bin/env bash
# Install spde2 in a clean environment outside the checkout, and run `analyze` and `reproduce`.
#
#   tests/install/check.sh wheel    the working tree, built as an sdist and then as a wheel
#   tests/install/check.sh git      the last commit, by its git URL
#
# PYTHON names the interpreter. Versions follow envs/requirements.txt unless UNPINNED=1.
set -euo pipefail

root=$(cd "$(dirname "$0")/../.." && pwd)
how=${1:-wheel}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

"${PYTHON:-python3}" -m venv env
export PATH="$scratch/env/bin:$PATH"
# Compiling thousands of files that are never imported would take half of the time.
install=(python -m pip install --quiet --disable-pip-version-check --no-compile)
[ -n "${UNPINNED:-}" ] || install+=(--constraint "$root/envs/requirements.txt")

case $how in
wheel)
    "${install[@]}" build
    python -m build --outdir dist "$root" >build.log 2>&1 || { cat build.log; exit 1; }
    "${install[@]}" dist/*.whl
    ;;
git) "${install[@]}" "git+file://$root" ;;
*) echo "usage: $0 [wheel|git]" >&2; exit 2 ;;
esac

mkdir work
cd work
python "$root/tests/install/use_installed.py"
echo "The $how install works (${SECONDS} s)."
