"""Parameter files as people type them, compared with what ROS itself reads."""

import pytest
from support import ACC, nnmon

from nnmon_ros import InputError, load_config
from nnmon_ros.config.file.parameter_file import ParameterFile, parse_value

HEAD = "/**:\n  ros__parameters:\n"


def section(node, body):
    return f"{node}:\n  ros__parameters: {{{body}}}\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "parameters.yaml"


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ParameterFile(path)


@pytest.fixture(scope="module")
def read_by_ros():
    rclpy = pytest.importorskip("rclpy", reason="needs ROS 2: run `make test`")
    from nnmon_ros.ros.demo.loopback import confine_to_loopback

    confine_to_loopback()
    context = rclpy.Context()
    rclpy.init(context=context)
    keep = rclpy.create_node("keep", context=context)  # so that DDS starts only once

    def read(path):
        arguments = ["--ros-args", "--params-file", str(path)]
        try:
            node = rclpy.create_node("nnmon", context=context, cli_args=arguments)
        except Exception as error:
            return str(error)
        values = {name: given.value for name, given in node._parameter_overrides.items()}
        node.destroy_node()
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}

    yield read
    keep.destroy_node()
    rclpy.shutdown(context=context)


PLAIN = HEAD + "    period: 1e-3 # é\n    a: {b: [1, 2], c: [-inf, .5]}\n    d:\n      - p\n"
PLAIN_VALUES = {"period": 0.001, "a.b": [1, 2], "a.c": [float("-inf"), 0.5], "d": ["p"]}
FINE = {
    "plain": (PLAIN, PLAIN_VALUES),
    "crlf": (PLAIN.replace("\n", "\r\n"), PLAIN_VALUES),
    "mark": (PLAIN.encode("utf-8-sig"), PLAIN_VALUES),
    "utf-16": (PLAIN.encode("utf-16"), PLAIN_VALUES),
    "document mark": (f"---\n{PLAIN}", PLAIN_VALUES),
    "other nodes": (
        section("amcl", "period: 5")
        + section("/**", "a: 1, b: 1")
        + section("nnmon", "b: 2, period: 1"),
        {"a": 1, "b": 2, "period": 1},
    ),
    "later wins": (section("/nnmon", "period: 2") + section("/*", "period: 1"), {"period": 1}),
    "namespace": (section("/**/nnmon", "period: 1") + section("/r/nnmon", "a: 1"), {"period": 1}),
}
# What is typed, and what ROS must read once it has been written out.
FLAWED = {
    "mixed numbers": (HEAD + "    a: [0, 0.5]\n", {"a": [0.0, 0.5]}),
    "mixed block": (HEAD + "    a:\n    - v\n    - 1.4\n    b: 1\n", {"a": ["v", "1.4"], "b": 1}),
    "bare y": (HEAD + "    states: [x, y]\n    s: {y: n}\n", {"states": ["x", "y"], "s.y": "n"}),
    "octal": (HEAD + "    a: 010\n    b: 1_000\n", {"a": 10, "b": 1000}),
    "colon": (HEAD + "    a: {b: package://p/q}\n", {"a.b": "package://p/q"}),
    "empty list": (HEAD + "    commands: []\n    a: {b: []}\n    c: {d: [], e: 1}\n", {"c.e": 1}),
    "empty group": (HEAD + "    a:\n      b: {}\n      c: 1\n", {"a.c": 1}),
    "alias": (HEAD + "    a: &n [0, 0.5]\n    b: *n\n", {"a": [0.0, 0.5], "b": [0.0, 0.5]}),
    "merge": (
        "base: &b {m: 1, k: [2]}\n" + HEAD + "    a:\n      <<: *b\n      m: 3\n    c: {<<: *b}\n",
        {"a.k": [2], "a.m": 3, "c.m": 1, "c.k": [2]},
    ),
    "dotted group": (
        HEAD + "    a:\n      b.c:\n        d: 1\n      e: 2\n",
        {"a.b.c.d": 1, "a.e": 2},
    ),
    "another name": (section("monitor", "a: 1"), {"a": 1}),
    "windows-1252": (PLAIN.encode("cp1252"), PLAIN_VALUES),
    "no-break space": (HEAD + "    a:\u00a01\n", {"a": 1}),
    "empty document": (f"{PLAIN}---\n", PLAIN_VALUES),
    "version": (f"%YAML 1.2\n---\n{PLAIN}", PLAIN_VALUES),
}


@pytest.mark.parametrize("name", FINE)
def test_files_that_are_fine(path, name):
    file = saved(path, FINE[name][0])
    assert (file.parameters(), file.ros_problems()) == (FINE[name][1], [])


@pytest.mark.parametrize("name", FINE)
def test_ros_reads_them_alike(path, read_by_ros, name):
    assert saved(path, FINE[name][0]).parameters() == read_by_ros(path)


@pytest.mark.parametrize("name", FLAWED)
def test_flaws_are_reported_and_mended(path, name):
    file = saved(path, FLAWED[name][0])
    assert file.ros_problems()
    mended = saved(path, file.text())
    assert (mended.parameters(), mended.ros_problems()) == (FLAWED[name][1], [])


@pytest.mark.parametrize("name", FLAWED)
def test_ros_misreads_the_flawed_and_reads_the_mended(path, read_by_ros, name):
    file = saved(path, FLAWED[name][0])
    assert read_by_ros(path) != FLAWED[name][1]
    saved(path, file.text())
    assert read_by_ros(path) == FLAWED[name][1]


def test_a_node_in_a_namespace_is_found(path):
    text = section("/**", "a: 1") + "robot:\n  nnmon:\n    ros__parameters: {period: 1}\n"
    assert saved(path, text + section("amcl", "b: 1")).parameters() == {"a": 1, "period": 1}


def test_changes_keep_the_rest_of_the_text(path):
    file = saved(
        path, HEAD + "    a:   { b: 1 }  # kept\n    c:\n      d: [1,\n          2]\n# end\n"
    )
    for name, value in {"a.b": 1e-7, "a.e": "y", "c.f.g": "x + 1", "h": True, "i": None}.items():
        file.set(name, value)
    file.set("c.k", [1.0, 2, 3, 4], row=2)
    assert file.text() == HEAD + (
        '    a:   { b: 1.0e-07, e: "y" }  # kept\n    c:\n      d: [1,\n          2]\n      f:\n'
        '        g: "x + 1"\n      k: [\n        1.0, 2.0,\n        3.0, 4.0\n        ]\n'
        "    h: true\n# end\n"
    )


def test_ros_reads_what_design_writes(path, read_by_ros):
    assert nnmon("design", ACC, "-o", path, "--set", "state.ego_speed.range=[0, 1e2]") == 0
    assert read_by_ros(path) == dict(load_config(path).parameters)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no `ros__parameters` section"),
        ("/**:\n  ros_parameters:\n    a: 1\n", "two underscores"),
        (HEAD + "    a: 1\n    a: 2\n", "a: is given twice, on lines 3 and 4"),
        (HEAD + "    a.b: 1\n    a: {b: 2}\n", "a.b: is given twice"),
        (HEAD + "    a: 1\n  b: 2\n", "line 4: indent `b`"),
        (HEAD + "    a: 1\n  b: {c: 2}\n", "line 4: indent `b`"),
        (HEAD + "\ta: 1\n", "line 3: .*a tab"),
        (HEAD + "    a: &a [*a]\n", "line 3: `\\*a` names no anchor"),
        (HEAD + "    ? [a]\n    : 1\n", "a key must be a name"),
        (section("/a/nnmon", "period: 1") + section("/b/nnmon", "period: 1"), "/a/nnmon, /b/nnmon"),
        (BOMB, "limit of 50000 values"),
        ("[" * 500_000, "nested more than 32 levels"),
        ("#" * 1_000_001, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(path, content, cause):
    with pytest.raises(InputError, match=cause):
        saved(path, content)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-3", 0.001), ("[x, y]", ["x", "y"]), ("a: b", "a: b"), ("[a", "[a"), ("", None)],
)
def test_values_on_the_command_line(text, value):
    assert parse_value(text) == value
