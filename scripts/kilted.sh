#!/usr/bin/env bash
# Runs the node's tests on a community build of ROS 2 Kilted, with these arguments for pytest.
# It works in a copy of the checkout, which has an environment and a build of its own.
set -euo pipefail
cd "$(dirname "$0")/.."

copy=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/kilted
unset PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH LD_LIBRARY_PATH ROS_DISTRO
python=$(scripts/python.sh 3.12)
rm -rf "$copy" && mkdir -p "$copy"
git ls-files -z --cached --others --exclude-standard |
  tar --create --null --files-from - --ignore-failed-read | tar --extract --directory "$copy"
for data in ../shared/data data; do
  [ ! -d $data ] || ln -sfn "$(realpath $data)" "$copy/data"
done
PYTHON=$python ROS_WHEELS=kilted exec make -C "$copy" test ARGS="-m live ${*@Q}"
