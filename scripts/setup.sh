#!/usr/bin/env bash
# setup.sh        the environment of a checkout: with the tools, and with ROS 2 unless it is sourced
# setup.sh robot  only what the nodes need, in $VENV if that is set
# Either way .venv becomes a link to it. It lies outside the checkout, because CMake refuses NumPy's
# headers from inside the source tree. Does nothing, and needs no network, if it is up to date.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
  echo "setup: $*" >&2
  exit 2
}

python=${PYTHON:-python3}
if [ "${1:-}" = robot ]; then
  kind=robot
  key=$(printf %s "$PWD" | cksum | cut -d' ' -f1)
  venv=$(realpath -m "${VENV:-${XDG_DATA_HOME:-$HOME/.local/share}/nnmon_ros/venv-$key}")
else
  kind=${ROS_DISTRO:+sourced}
  kind=${kind:-${ROS_WHEELS:-jazzy}}
  key=$(printf %s "$PWD${ROS_DISTRO:-}" | cksum | cut -d' ' -f1)
  venv=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/venv-$key
fi
project=$(sed '/^\[tool\./,$d' pyproject.toml)
wanted=$(cat <(echo "$kind$project") setup.py requirements/*.txt scripts/setup.sh | cksum)
[ -L .venv ] || [ ! -e .venv ] || fail ".venv is not ours; move it away and try again"
if [ "$(cat "$venv/installed" 2>/dev/null)" = "$wanted" ]; then
  ln -sfn "$venv" .venv
  exit 0
fi

[ -z "$(ls -A "$venv" 2>/dev/null)" ] || [ -f "$venv/installed" ] || [ -z "${VENV:-}" ] ||
  fail "$venv has other files; give an empty or a new folder"
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
  fail "needs Python 3.10 or later; name one with PYTHON="
"$python" -c 'import ensurepip' 2>/dev/null || fail "install python3-venv"
for tool in cmake c++; do
  [ "$kind" = robot ] || command -v $tool >/dev/null || fail "install $tool; the messages need it"
done

# While pip works, the environment sees nothing of the system. Otherwise pip would count Ubuntu's
# packages as installed, though they are built for NumPy 1, and would build with its old setuptools.
echo "Installing into $venv"
mkdir -p "$venv" && : > "$venv/installed"
ln -sfn "$venv" .venv
"$python" -m venv "$venv"
install() { env -u PYTHONPATH "$venv/bin/python" -m pip install --quiet --quiet "$@"; }
install --upgrade pip
case $kind in
  robot) install --requirement <(sed -nE '/^dependencies/,/^]/ s/^ *"([^"]*)".*/\1/p' pyproject.toml) ;;
  sourced) install --editable '.[dev]' ;;
  *) install --editable '.[dev]' --requirement "requirements/$kind.txt" ;;
esac

if [ "$kind" = robot ] || [ "$kind" = sourced ]; then
  # ROS 2 needs some of the system's packages. Ours come first.
  sed -i 's/^\(include-system-site-packages =\).*/\1 true/' "$venv/pyvenv.cfg"
else
  # The wheels' CMake files name the include folders of the host that built them.
  python_headers=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
  numpy_headers=$("$venv/bin/python" -c 'import numpy; print(numpy.get_include())')
  host='/opt/python/cp[0-9]+-cp[0-9]+'
  { grep -rlE "$host" "$venv/share" --include='*.cmake' || true; } | xargs -r -d '\n' sed -i -E \
    -e "s#$host/include/python3\.[0-9]+#$python_headers#g" \
    -e "s#$host/lib/python3\.[0-9]+/site-packages/numpy/_?core/include#$numpy_headers#g"
fi
[ "$kind" = robot ] || rm -rf build install  # they belong to the environment as it was

echo "Compiling the numerical kernels, once"
"$venv/bin/python" -m nnmon_ros.cli compile
echo "$wanted" > "$venv/installed"
if [ "$kind" = robot ]; then
  echo "Ready; next: colcon build"
else
  echo "Ready. The command is .venv/bin/nnmon; next: make demo"
fi
