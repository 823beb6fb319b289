import pytest
from support import nnmon, shared


@pytest.fixture(scope="session")
def paper_case(tmp_path_factory):
    """The paper's cruise control under a public controller, with its gain designed."""
    path = tmp_path_factory.mktemp("paper") / "acc_paper.yaml"
    assert nnmon("design", shared("cases/acc_paper.yaml"), "-o", path) == 0
    return path
