#!/usr/bin/env bash
# Runs pytest, with these arguments, on Python 3.10 and the oldest release series of each dependency
# that pyproject.toml allows. There is no ROS, so the nodes' tests skip.
set -euo pipefail
cd "$(dirname "$0")/.."

prefix=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/oldest
pins=$(sed -nE '/^dependencies/,/^]/ s/^ *"([^>]+)>=([0-9.]+).*/\1==\2.*/p' pyproject.toml)
unset PYTHONPATH AMENT_PREFIX_PATH LD_LIBRARY_PATH ROS_DISTRO

if [ "$(cat "$prefix/installed" 2>/dev/null)" != "$pins" ]; then
  echo "Installing into $prefix"
  rm -rf "$prefix"
  if python3.10 -c 'import ensurepip' 2>/dev/null; then
    python3.10 -m venv "$prefix"
  elif command -v micromamba >/dev/null; then
    micromamba create --yes --quiet --prefix "$prefix" --override-channels -c conda-forge python=3.10 pip
  else
    echo "oldest: needs \`python3.10\` with its venv module, or \`micromamba\` to install it" >&2
    exit 2
  fi
  "$prefix/bin/python" -m pip install --quiet --only-binary :all: pytest --requirement <(echo "$pins")
  echo "$pins" > "$prefix/installed"
fi
exec "$prefix/bin/python" -s -m pytest "$@"
