"""Loads each configuration, and runs each `nnmon` command, that the two guides print."""

import re
import shlex
import shutil

import numpy as np
import pytest
from ruamel.yaml import YAML
from support import ROOT, nnmon, random_layers, write_network

from nnmon_ros import load_config
from nnmon_ros.config.file.parameter_file import ParameterFile
from nnmon_ros.io.bindings.reader import Bindings

PAGES = ("own-system.md", "vehicles.md", "sensors.md")


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def dotted(tree, prefix=""):
    if not isinstance(tree, dict):
        return {prefix[:-1]: tree}
    return {k: v for name in tree for k, v in dotted(tree[name], f"{prefix}{name}.").items()}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A reader's folder, with the files that the guides give whole."""
    shutil.copytree(ROOT / "config", tmp_path / "config")
    shutil.copy(ROOT / "config" / "pendulum.onnx", tmp_path / "policy.onnx")
    write_network(tmp_path / "go1_policy.onnx", random_layers(np.random.default_rng(0), [48, 12]))
    for name, inputs in (("isaac", 90), ("playground", 22)):
        layers = random_layers(np.random.default_rng(0), [inputs, 3])
        write_network(tmp_path / f"{name}.onnx", layers)
    for block in (block for page in (*PAGES, "policies.md") for block in blocks(page, "yaml")):
        if whole := re.match(r"# (\S+)\n", block):
            (tmp_path / whole[1]).write_text(block, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", (*PAGES, "policies.md"))
def test_each_configuration_loads(folder, page):
    assert blocks(page, "yaml")
    for block in blocks(page, "yaml"):
        relation, name = re.match(r"# (from |add to |)(\S+)\n", block).groups()
        keys = dotted(YAML(typ="safe").load(block)) if relation else {}
        config = load_config(path := next(folder.rglob(name)), keys)
        assert Bindings(config).topics
        if relation == "from ":
            assert config.parameters == load_config(path).parameters


@pytest.mark.parametrize("page", PAGES)
def test_each_command_runs(folder, page):
    lines = "".join(blocks(page, "bash")).replace("\\\n", "").splitlines()
    commands = [line for line in lines if line.startswith("nnmon ")]
    assert commands
    for line in commands:
        assert nnmon(*shlex.split(line, comments=True)[1:]) == line.endswith("# status 1"), line


def test_ros_can_read_every_example(folder):
    files = {path.name: ParameterFile(path).ros_problems() for path in folder.rglob("*.yaml")}
    assert {"diff_drive.yaml", "go1.yaml", "monitor.yaml"} <= files.keys()
    assert not any(files.values()), files
