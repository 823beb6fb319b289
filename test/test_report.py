"""The HTML report, in a real browser, and the summary behind it."""

import dataclasses
import shutil

import numpy as np
import pytest
from browser import Browser
from support import ACC, LEAD, nnmon, read_rows, simulated_run

from nnmon_ros import load_config
from nnmon_ros.offline.report import trace as report_trace
from nnmon_ros.offline.report.page import report_page
from nnmon_ros.offline.report.trace import BAND, LEADING, Trace
from nnmon_ros.offline.summary import Summary

QUICK = {"bounds.method": "split", "lookahead.horizon": 0}
RED, BLUE = (0xD1, 0x1A, 0x2A), (0x9C, 0xC3, 0xE8)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("needs Chromium on the PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def painted(browser, selector, colour):
    """Return where a canvas has a colour, as shares of its plot's width."""
    return browser.value(
        f"""(() => {{
        const canvas = document.querySelector({selector!r}), found = new Set();
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        for (let k = 0; k < pixels.length; k += 4)
          if ({list(colour)}.every((part, j) => pixels[k + j] === part))
            found.add(k / 4 % canvas.width);
        return [...found].map((x) => (x - LEFT) / (canvas.width - LEFT - RIGHT));
        }})()"""
    )


def shown_span(browser):
    words = browser.text("#span")[0].split()
    return float(words[0]), float(words[2])


def test_the_page_of_a_replay(tmp_path, browser):
    log, page = tmp_path / "<img src=x onerror=alert(1)>&.csv", tmp_path / "report.html"
    name = '</script><b id="injected">=1+1,"'
    scenario = ("--disturbance", "lead_command=sin(0.3*t)", "--fault", "output.gap=3*(t >= 15)")
    assert nnmon("simulate", ACC, "-o", log, "--duration", 20, *scenario) == 0
    config = tmp_path / "acc.yaml"
    config.write_text(ACC.read_text().replace("speed_limit:", f"'{name}':"))
    settings = QUICK | {"controller.model": ACC.with_suffix(".onnx"), "observer.mode": "tight"}
    options = [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]
    assert nnmon("replay", config, log, "-o", tmp_path / "out.csv", "--report", page, *options) == 1
    header = list(read_rows(tmp_path / "out.csv")[0])
    assert f"safety.{name}" in header and all(cell[0].isalpha() for cell in header)

    browser.open(page)
    assert browser.text("h1") == ["Fault: 1 alarm episode"]
    assert browser.text("h2") == [
        "Alarm episodes",
        "States",
        "Readings",
        "Commands",
        "Safety margins",
    ]
    episode = dict(zip(browser.text("th"), browser.text("td"), strict=True))
    assert (episode["From (s)"], episode["To (s)"], episode["Suspects"]) == ("15", "19.9", "gap")
    assert log.name in browser.text(".source")[0] and name in browser.text("figcaption b")
    assert browser.text("#injected, img") == []
    gap = '[data-band="8"] canvas'
    assert min(painted(browser, gap, RED)) == pytest.approx(0.75, abs=0.01)
    assert len(painted(browser, '[data-band="2"] canvas', BLUE)) > 500

    assert shown_span(browser) == (0, 20)
    browser.drag(gap, 0.5, 0.9)
    start, end = shown_span(browser)
    assert 9 < start < 10 and 17 < end < 18.5
    assert min(painted(browser, gap, RED)) == pytest.approx((15 - start) / (end - start), abs=0.01)
    browser.drag("#episodes button")
    assert shown_span(browser) == (11, 20)
    browser.drag("#all")
    assert shown_span(browser) == (0, 20)
    thin = painted(browser, gap, BLUE)
    browser.drag("#centred")
    assert painted(browser, gap, BLUE) != thin

    assert not browser.seen("Runtime.exceptionThrown")
    assert not [e for e in browser.seen("Log.entryAdded") if e["entry"]["level"] == "error"]
    requests = browser.seen("Network.requestWillBeSent")
    assert [request["request"]["url"] for request in requests] == [page.as_uri()]


@pytest.fixture(scope="module")
def hour():
    """An hour at 10 Hz with one cycle of alarm, thinned as far as an hour at 100 Hz would be."""
    config = load_config(ACC, QUICK)
    (report, truth), summary = simulated_run(config, 2, disturbances=LEAD)[-1], Summary(0.1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report_trace, "MAX_ROWS", 800)
        trace = Trace(config, summary)
    glitch = {"alarm": True, "fault": True, "failed": ("gap",), "causes": ("fault",)}
    glitch["readings"] = {**report.readings, "gap": 99.0}
    for k in range(36_000):
        cycle = dataclasses.replace(report, stamp=k * 10**8, **(glitch if k == 9001 else {}))
        summary.add(cycle, truth)
        trace.add(cycle, truth)
    return config, summary, trace


def test_thinning_keeps_alarms_extremes_and_the_cycles_around(hour):
    _, summary, trace = hour
    rows = trace.rows()
    assert len(rows) <= 800 and trace.stride >= 32
    first, last = -rows[:, 0], rows[:, 1]
    assert (
        first[0] == 0
        and np.allclose(first[1:] - last[:-1], 0.1)
        and last[-1] == pytest.approx(3599.9)
    )
    (alarm,) = np.flatnonzero(rows[:, LEADING.index("alarm")])
    around = slice(alarm - 20, alarm + 21)
    assert np.allclose(first[around], 900.1 + np.arange(-20, 21) / 10)
    assert rows[alarm, len(LEADING) + 8 * len(BAND) + BAND.index("greatest")] == 99
    assert str(summary).endswith("1 alarm episode\n  900.1 to 900.1 s: fault; failed: gap")


def test_one_cycle_of_alarm_shows_in_an_hour(tmp_path, browser, hour):
    page = tmp_path / "hour.html"
    page.write_text(report_page(*hour, "hour", []), encoding="utf-8")
    browser.open(page)
    for canvas in ("#overview", '[data-band="8"] canvas'):
        places = painted(browser, canvas, RED)
        assert places and np.allclose(places, 0.25, atol=0.005)
    browser.drag("#episodes button")
    assert shown_span(browser) == (898.1, 902.2)
