#!/usr/bin/env bash
# gazebo.sh install           Gazebo from conda-forge; needs no network if it is up to date
# gazebo.sh check             fails, and says why, if it cannot be run
# gazebo.sh run DRIVE FOLDER  one drive in lockstep, after `make build`
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

fail() {
  echo "gazebo: $*" >&2
  exit 2
}

# Gazebo's own Python borrows the packages of .venv, so it must be of the same version.
python=$root/.venv/bin/python
[ -x "$python" ] || python=${PYTHON:-python3}
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
prefix=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/gazebo-$version
packages="python=$version gz-sim=10.1 gz-sim-python gz-math-python gz-transport-python gz-msgs-python"

is_installed() { [ "$(cat "$prefix/installed" 2>/dev/null)" = "$packages" ]; }

# Gazebo multicasts whatever it is told, so it gets a network that has nothing but loopback.
isolated=(unshare --map-root-user --net sh -c 'ip link set lo up && exec "$@"' sh)
export PATH=$PATH:/usr/sbin:/sbin

check_isolation() {
  command -v unshare >/dev/null || fail "needs Linux's \`unshare\`; install util-linux"
  command -v ip >/dev/null || fail "needs \`ip\`; install iproute2"
  "${isolated[@]}" true ||
    fail "cannot make a network namespace; allow unprivileged user namespaces, or run as root"
}

check() {
  is_installed || fail "is not installed; \`make gazebo\` installs it"
  check_isolation
}

case ${1:-} in
  install)
    check_isolation
    ! is_installed || exit 0
    command -v micromamba >/dev/null ||
      fail "needs \`micromamba\` on the PATH, to install Gazebo from conda-forge; see docs/gazebo.md"
    echo "Installing Gazebo (3 GB) into $prefix"
    rm -rf "$prefix"  # an older or interrupted installation
    # shellcheck disable=SC2086
    micromamba create --yes --quiet --prefix "$prefix" --override-channels -c conda-forge $packages
    echo "$packages" > "$prefix/installed"
    ;;
  check) check ;;
  run)
    check
    set +u
    . "$root/scripts/env.sh"
    # Starting .venv's Python is what puts the ROS wheels' libraries on LD_LIBRARY_PATH.
    LD_LIBRARY_PATH=$(python -c 'import os; print(os.environ.get("LD_LIBRARY_PATH", ""))')
    borrowed=$(python -c 'import sys; print(*(p for p in sys.path if "-packages" in p), sep=":")')
    export LD_LIBRARY_PATH PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}:$borrowed GZ_IP=127.0.0.1
    exec "${isolated[@]}" "$prefix/bin/python" -m nnmon_ros.ros.demo.gazebo.drive "${@:2}"
    ;;
  *) fail "use one of: install, check, run DRIVE FOLDER" ;;
esac
