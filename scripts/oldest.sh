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
  python=$(scripts/python.sh 3.10)
  "$python" -m venv "$prefix"
  "$prefix/bin/python" -m pip install --quiet --only-binary :all: pytest --requirement <(echo "$pins")
  echo "$pins" > "$prefix/installed"
fi
exec "$prefix/bin/python" -s -m pytest "$@"
