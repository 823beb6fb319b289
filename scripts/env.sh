# Source this in bash to use the checkout: its environment, its ROS 2 and its built messages.
_nnmon_root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
. "$_nnmon_root/.venv/bin/activate"
if [ -z "${ROS_DISTRO:-}" ]; then
  export AMENT_PREFIX_PATH="$VIRTUAL_ENV" CMAKE_PREFIX_PATH="$VIRTUAL_ENV"
fi
if [ -f "$_nnmon_root/install/local_setup.bash" ]; then
  . "$_nnmon_root/install/local_setup.bash"
fi
unset _nnmon_root
