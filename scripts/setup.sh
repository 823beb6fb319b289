#!/usr/bin/env bash
# Makes .venv. It is a link to a folder outside the checkout, because CMake refuses NumPy's
# headers from inside the source tree. Does nothing, and needs no network, if it is up to date.
set -euo pipefail
cd "$(dirname "$0")/.."

key=$(printf %s "$PWD${ROS_DISTRO:-}" | cksum | cut -d' ' -f1)
venv=${XDG_CACHE_HOME:-$HOME/.cache}/nnmon_ros/venv-$key
wanted=$(cat <(sed "/^\[tool\./,\$d" pyproject.toml) setup.py requirements/ros-wheels.txt scripts/setup.sh | cksum)
if [ -e .venv ] && [ ! -L .venv ]; then
  echo "setup: .venv is not ours; move it away and try again" >&2
  exit 2
fi
ln -sfn "$venv" .venv
[ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ] || exit 0

for tool in cmake c++; do
  command -v $tool >/dev/null || { echo "setup: install $tool; the messages need it" >&2; exit 2; }
done
echo "Installing into $venv"
if [ -n "${ROS_DISTRO:-}" ]; then
  "${PYTHON:-python3}" -m venv --system-site-packages "$venv"
  "$venv/bin/pip" install --quiet --editable '.[dev]'
else
  "${PYTHON:-python3}" -m venv "$venv"
  "$venv/bin/pip" install --quiet --editable '.[dev]' --requirement requirements/ros-wheels.txt
  # The wheels' CMake files name the include folders of the host that built them.
  python_headers=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("include"))')
  numpy_headers=$("$venv/bin/python" -c 'import numpy; print(numpy.get_include())')
  host='/opt/python/cp[0-9]+-cp[0-9]+'
  { grep -rlE "$host" "$venv/share" --include='*.cmake' || true; } | xargs -r -d '\n' sed -i -E \
    -e "s#$host/include/python3\.[0-9]+#$python_headers#g" \
    -e "s#$host/lib/python3\.[0-9]+/site-packages/numpy/_?core/include#$numpy_headers#g"
fi
rm -rf build install  # they belong to the environment as it was
echo "$wanted" > "$venv/installed"

# Otherwise the demo's three processes would each compile the same kernels.
echo "Compiling the numerical kernels, once"
"$venv/bin/python" -m nnmon_ros.cli check config/acc.yaml >/dev/null
echo "Ready. The command is .venv/bin/nnmon; next: make demo"
