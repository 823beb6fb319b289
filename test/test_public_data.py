"""The download against a server on loopback, the lookup, and the cases."""

import hashlib
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from support import ROOT

from nnmon_ros import load_config
from public_data import Missing, case, download, lookup, public

FILES = {"bag/a.db3": bytes(range(256)) * 400, "bag/a.db3-wal": b"", "net.onnx": b"weights"}
NET = "/owner/repo/abc/some%20folder/net.onnx"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        content = FILES[self.path.removeprefix("/owner/repo/abc/some%20folder/")]
        status, length, content = self.server.spoiled.get(self.path, (200, len(content), content))
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves FILES. `run()` downloads them, and `kept()` is what the folder then holds."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    rows = [lookup.Source._fields, ("own.csv", "", "", "", 1, "0" * 64)]
    for name, content in FILES.items():
        digest = hashlib.sha256(content).hexdigest()
        rows.append((name, "owner/repo", "abc", f"some folder/{name}", len(content), digest))
    (tmp_path / "list").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    into = tmp_path / "data"
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        given = [f"--list={tmp_path / 'list'}", f"--into={into}"]
        given.append(f"--server=http://127.0.0.1:{server.server_port}")
        server.asked, server.spoiled, server.run = [], {}, lambda: download.main(given)
        server.kept = lambda: {
            str(path.relative_to(into)): path.read_bytes() for path in into.rglob("*.*")
        }
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def test_a_rerun_fetches_only_what_is_damaged(server, tmp_path, capsys):
    assert server.run() == 0 and server.kept() == FILES
    assert "own.csv: not published" in capsys.readouterr().out
    server.asked.clear()
    assert server.run() == 0 and not server.asked
    (tmp_path / "data" / "net.onnx").write_bytes(b"weighty")
    (tmp_path / "data" / "net.onnx.part").write_bytes(b"wei")  # of a run that was killed
    assert server.run() == 0 and server.asked == [NET] and server.kept() == FILES


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((200, 7, b"weighty"), "checksum"),
        ((200, 9, b"weights!!"), "checksum"),
        ((200, 7, b"wei"), "only 3 of 7 bytes"),
        ((404, 0, b""), "404"),
    ],
)
def test_a_bad_download_is_named_and_not_kept(server, capsys, answer, cause):
    server.spoiled[NET] = answer
    assert server.run() == 1
    error = capsys.readouterr().err
    assert error.startswith("net.onnx: ") and cause in error
    assert server.kept().keys() == FILES.keys() - {"net.onnx"}
    server.spoiled, server.asked = {}, []
    assert server.run() == 0 and server.asked == [NET] and server.kept() == FILES


def test_the_lookup_takes_the_first_folder_that_has_it_all(tmp_path, monkeypatch):
    first, second, bag = tmp_path / "first", tmp_path / "second", "bags/v4_sqlite_talker"
    monkeypatch.setattr(lookup, "FOLDERS", (first, second))
    for folder in (first, second):
        (folder / bag).mkdir(parents=True)
        (folder / bag / "talker.db3").touch()
    with pytest.raises(Missing, match="make data"):
        public(bag)
    (second / bag / "metadata.yaml").touch()
    assert public(bag) == second / bag
    assert public(f"{bag}/talker.db3") == first / bag / "talker.db3"
    with pytest.raises(LookupError, match="no row"):
        public("bags/v4_sqlite")


def test_missing_data_skips_but_fails_where_it_is_required(tmp_path):
    shutil.copy(ROOT / "test" / "conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(
        "from public_data import lookup\n"
        "lookup.FOLDERS = ()\n"
        "def test_body(): lookup.public('networks')\n"
        "def test_fixture(paper_case): pass\n"
    )
    paths = os.pathsep.join([str(ROOT), str(ROOT / "test")])
    for required, outcome in (("", "2 skipped"), ("1", "1 failed, 1 error")):
        environment = os.environ | {"PYTHONPATH": paths, "NNMON_REQUIRE_DATA": required}
        environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        command = [sys.executable, "-m", "pytest", "-q"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert outcome in done.stdout.decode()


def test_the_files_at_hand_are_the_listed_ones():
    for source in filter(lambda source: source.repo, lookup.sources()):
        if source.file.startswith("arch_comp/") and not any(
            (folder / source.file).exists() for folder in lookup.FOLDERS
        ):
            continue  # only a benchmark reads these
        assert not download.flaw(source, public(source.file).read_bytes()), source.file


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("cases/*.yaml")))
def test_each_case_loads(name):
    assert load_config(case(name)).outputs
