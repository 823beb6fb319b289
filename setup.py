"""The pip package: the Python code, and the examples as its data. colcon uses CMakeLists.txt."""

import sys

from setuptools import __version__, find_packages, setup

# Ubuntu 22.04's pip builds with the system's setuptools, which would install an empty `UNKNOWN`.
if int(__version__.split(".")[0]) < 64:
    sys.exit(f"setuptools {__version__} is too old; run `pip install --upgrade pip setuptools`")

setup(
    packages=[*find_packages(include=["nnmon_ros*"]), "nnmon_ros.share.config"],
    package_dir={"nnmon_ros": "nnmon_ros", "nnmon_ros.share.config": "config"},
    package_data={
        "nnmon_ros": ["py.typed", "offline/report/*.js", "offline/report/*.css"],
        "nnmon_ros.share.config": ["*"],
    },
)
