#!/usr/bin/env bash
# Prints the path of a Python of this version, such as 3.10. Installs it if the machine has none.
set -euo pipefail

prefix=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/python-$1
for python in "python$1" "$prefix/bin/python"; do
  ! "$python" -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null || exit 0
done
if ! command -v micromamba >/dev/null; then
  echo "needs \`python$1\` with its venv module, or \`micromamba\` to install it" >&2
  exit 2
fi
rm -rf "$prefix"  # an interrupted installation
micromamba create --yes --quiet --prefix "$prefix" --override-channels -c conda-forge "python=$1" >&2
echo "$prefix/bin/python"
