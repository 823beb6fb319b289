import os
import signal

import pytest
from support import nnmon

from public_data import Missing, case

os.environ.setdefault("ROS_PYTHON_CHECK_FIELDS", "1")  # Humble's messages always check their types
# A shell starts a background job with Ctrl-C ignored, which the processes under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_itemcollected(item):
    if item.path.name.startswith("test_node") or b"node_rig" in item.path.read_bytes():
        item.add_marker("live")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that lacks a public file, unless all of them are required."""
    try:
        return (yield)
    except Missing as error:
        if os.environ.get("NNMON_REQUIRE_DATA") == "1":
            raise
        pytest.skip(str(error))


pytest_runtest_setup = pytest_runtest_call  # likewise for its fixtures


@pytest.fixture(scope="session")
def paper_case(tmp_path_factory):
    """The paper's cruise control under a public controller, with its gain designed."""
    path = tmp_path_factory.mktemp("paper") / "acc_paper.yaml"
    assert nnmon("design", case("acc_paper"), "-o", path) == 0
    return path
