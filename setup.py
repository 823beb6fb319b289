"""The pip package: the Python code, and the examples as its data. colcon uses CMakeLists.txt."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["nnmon_ros*"]), "nnmon_ros.share.config"],
    package_dir={"nnmon_ros": "nnmon_ros", "nnmon_ros.share.config": "config"},
    package_data={
        "nnmon_ros": ["py.typed", "offline/report/*.js", "offline/report/*.css"],
        "nnmon_ros.share.config": ["*"],
    },
)
