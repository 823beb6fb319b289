"""The HTML report, in a real browser."""

import math
import re
import shutil

import numpy as np
import pytest
from browser import Browser
from drives import QUICK, UNBOUNDED, UNPROVED, drive, event, fault, healthy, intervals, unsafe
from matplotlib.image import imread
from support import ACC, nnmon, read_rows

from nnmon_ros.offline.report import trace as report_trace
from nnmon_ros.offline.report.page import report_page

POSITION, GAP, COMMAND, DISTANCE, LIMIT = (f'[data-plot="{k}"]' for k in (6, 8, 10, 11, 12))
PHONE = (360, 640)
FAR_OFF = fault("position", readings={"position": 25329.9843})
FAR = intervals("next_output", position=(25329.97601, 25329.98189))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("needs Chromium on the PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def show(tmp_path, browser):
    """Open the page of a drive. No script may fail on it."""

    def show(made, **how):
        page = tmp_path / "page.html"
        page.write_text(report_page(*made, "drive", []), encoding="utf-8")
        browser.open(page, **how)
        return page

    yield show
    assert not browser.seen("Runtime.exceptionThrown")


def painted(browser, selector, name):
    """Return where a canvas has one of the style's colours, as shares of its plot's width."""
    canvas = f"{selector}:is(canvas), {selector} canvas"
    return browser.value(
        f"""(() => {{
        const canvas = document.querySelector({canvas!r}), found = new Set();
        const parts = colour({name!r}).match(/\\w\\w/g).map((part) => parseInt(part, 16));
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        for (let k = 0; k < pixels.length; k += 4)
          if ([...parts, 255].every((part, j) => pixels[k + j] === part))
            found.add(k / 4 % canvas.width);
        return [...found].map((x) => (x - gutter) / (canvas.width - gutter - RIGHT));
        }})()"""
    )


def extent(browser, selector, name):
    places = painted(browser, selector, name)
    return pytest.approx((min(places), max(places)), abs=0.01) if places else None


def pixel(browser, selector, share):
    """Return red, green, blue and alpha near the top of a plot."""
    return browser.value(
        f"""((canvas, x = gutter + {share} * (canvas.width - gutter - RIGHT)) =>
        [...canvas.getContext("2d").getImageData(x, 6, 1, 1).data])
        (document.querySelector('{selector} canvas'))"""
    )


def shown_span(browser):
    words = browser.text("#span")[0].split()
    return float(words[0]), float(words[2])


def table(browser, name):
    headings = browser.text(f"#{name} thead th")
    cells = browser.text(f"#{name} tbody tr:first-child > *")
    return [dict(zip(headings, row, strict=True)) for row in np.reshape(cells, (-1, len(headings)))]


def readout(browser, plot):
    return browser.text(f"{plot} output")[0]


def is_in_sight(browser, selector):
    """Say whether all of an element is on the screen, and nothing covers its corners."""
    return browser.value(
        f"""((e, b = e.getBoundingClientRect()) =>
        [[b.left + 2, b.top + 2], [b.right - 2, b.bottom - 2]]
          .every((corner) => e.contains(document.elementFromPoint(...corner))))
        (document.querySelector({selector!r}))"""
    )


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
    rows = read_rows(tmp_path / "out.csv")
    assert f"safety.{name}" in rows[0] and all(cell[0].isalpha() for cell in rows[0])
    assert [(row["stop"], row["causes"]) for row in rows[149:151]] == [("0", ""), ("1", "fault")]
    assert [row["reading.gap"] for row in rows] == [row["gap"] for row in read_rows(log)]

    browser.open(page)
    assert browser.text("h1") == ["Fault: 1 alarm episode"]
    sections = ["States", "Readings", "Commands", "Safety margins"]
    assert browser.text("h2") == ["Constraints", "Alarm episodes", *sections]
    (episode,) = table(browser, "episodes")
    assert (episode["First (s)"], episode["Last (s)"], episode["Suspects"]) == ("15", "19.9", "gap")
    assert re.fullmatch(r"gap read \S+, where \S+ to \S+ was possible", *browser.text(".remark"))
    assert log.name in browser.text(".source")[0] and name in browser.text("figcaption b")
    assert table(browser, "constraints")[1]["Constraint"] == name
    assert browser.text("#injected, img") == []
    assert extent(browser, GAP, "fault") == (0.75, 1)
    assert len(painted(browser, '[data-plot="2"]', "band")) > 500

    assert shown_span(browser) == (0, 20)
    browser.drag(f"{GAP} canvas", 0.5, 0.9)
    start, end = shown_span(browser)
    assert 9 < start < 10 and 17 < end < 18.5
    assert extent(browser, GAP, "fault") == ((15 - start) / (end - start), 1)
    browser.drag("#episodes button")
    assert shown_span(browser) == (11, 20)
    browser.drag("#all")
    assert shown_span(browser) == (0, 20)
    thin = painted(browser, POSITION, "band")
    browser.drag("#centred")
    assert len(painted(browser, POSITION, "band")) > len(thin) + 500

    assert not browser.seen("Runtime.exceptionThrown")
    assert not [e for e in browser.seen("Log.entryAdded") if e["entry"]["level"] == "error"]
    requests = browser.seen("Network.requestWillBeSent")
    assert [request["request"]["url"] for request in requests] == [page.as_uri()]


def test_each_cause_has_its_row(browser, show):
    hold = event("fault", suspects=("accel_command",))
    spells = (70, 72, fault("speed", "accel_command", "speed read <3>")), (72.1, 82, hold)
    show(drive(120, (40.5, 120, unsafe()), *spells, (90, 91, event("silent", silent=("gap",)))))
    assert [list(row.values()) for row in table(browser, "episodes")] == [
        ["unsafe", "", "safe_distance", "40.5", "119.9", "795", ""],
        ["fault", "accel_command", "speed", "70", "72", "21", "82"],
        ["silent", "", "gap", "90", "91", "11", ""],
    ]
    assert browser.text(".remark") == ["speed read <3>"]
    assert browser.text("header p")[0].startswith("From 70 s")


@pytest.mark.parametrize(
    ("until", "mood", "headline", "proved"),
    [
        (0, "good", "No fault and no alarm", "99%"),
        (4.9, "doubt", "No fault, but speed_limit is proved in only 50% of the cycles", "50%"),
        (10, "doubt", "No fault, but speed_limit is proved in no cycle", "0%"),
    ],
)
def test_the_first_screen_says_how_well_each_constraint_is_proved(
    browser, show, until, mood, headline, proved
):
    tight = {"safety": {"safe_distance": UNPROVED._replace(now="safe", margin=0.125)}}
    show(drive(10, (0, until, {"safety": {"speed_limit": UNPROVED}}), (3, 3, tight)), size=PHONE)
    assert browser.text(f"header.{mood} h1") == [headline]
    assert [list(row.values()) for row in table(browser, "constraints")] == [
        ["safe_distance", "100%", "0%", "0.125", "3"],
        ["speed_limit", proved, "0%", "-1", "0"],
    ]
    assert is_in_sight(browser, "#constraints")
    browser.tap("#constraints button")
    assert is_in_sight(browser, DISTANCE)
    assert readout(browser, DISTANCE) == "3 s · least margin 0.125"


def test_unsafe_is_shaded_although_it_raises_no_alarm(browser, show):
    show(drive(10, (2, 3.9, unsafe(chosen=False))))
    for canvas in ("#overview", GAP):
        assert extent(browser, canvas, "unsafe") == (0.2, 0.4)
        assert not painted(browser, canvas, "alarm")
    assert pixel(browser, DISTANCE, 0.33)[3] > 0 == pixel(browser, LIMIT, 0.33)[3]


@pytest.mark.parametrize("size", [(1200, 800), PHONE])
def test_a_click_shows_the_faulty_signal_and_zooming_keeps_it(browser, show, size):
    hold = event("fault", suspects=("gap",))
    show(drive(60, (1, 1, fault("gap")), (1.1, 11, hold)), size=size)
    browser.drag("#episodes button")
    assert is_in_sight(browser, GAP) and readout(browser, GAP).startswith("1 s")
    for _ in range(6):
        browser.drag("#in")
        assert painted(browser, GAP, "fault")
    assert np.ptp(shown_span(browser)) == pytest.approx(0.4) and is_in_sight(browser, GAP)


def test_the_readout_has_labels_and_the_digits_that_show_a_failure(browser, show):
    show(drive(10, (0, 10, FAR), (5, 5, FAR_OFF)))
    browser.drag("#episodes button")
    assert readout(browser, POSITION) == (
        "5 s · reading 25329.9843 · predicted 25329.976 to 25329.9819 · failed test"
    )
    low, high = map(float, re.findall(r"interval (\S+) to (\S+)", readout(browser, "figure"))[0])
    own = healthy()[1].state["lead_position"]
    assert low <= own[0] and own[1] <= high and high - low < 1.2 * np.ptp(own)  # rounded outward


def test_the_keyboard_and_a_tap_give_numbers(browser, show):
    made = drive(100, (50, 50, fault("gap", readings={"gap": 99.0})))
    show(made)
    browser.value("document.querySelector('.save').focus()")
    browser.press("Tab", 9)
    for key in ("ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft", "+"):
        browser.press(key)
    assert readout(browser, "figure").startswith("0.1 s · interval ")
    assert shown_span(browser) == (0.05, 50.05)
    browser.press("End")
    assert readout(browser, "figure").startswith("99.9 s") and shown_span(browser) == (50, 100)

    show(made, size=PHONE)
    browser.tap(f"{GAP} canvas", 0.565)  # a few pixels beside the fault
    assert readout(browser, GAP).startswith("50 s · reading 99 · predicted ")


def test_a_view_has_a_link_and_a_picture(tmp_path, browser, show):
    page = show(drive(60, (30, 30, fault("gap", readings={"gap": 99.0}))))
    for control in ("#episodes button", "#in", "#centred"):
        browser.drag(control)
    before = shown_span(browser), readout(browser, GAP), painted(browser, GAP, "band")
    link = browser.value("byId('link').href")
    assert link == browser.value("location.href")
    browser.open(page, link[link.index("#") :])
    assert (shown_span(browser), readout(browser, GAP), painted(browser, GAP, "band")) == before
    assert is_in_sight(browser, GAP)

    browser.call("Page.setDownloadBehavior", behavior="allow", downloadPath=str(tmp_path))
    browser.drag(f"{GAP} .save")
    while not any(e["state"] == "completed" for e in browser.seen("Page.downloadProgress")):
        browser.next_frame()
    picture = (255 * imread(tmp_path / "gap 29 to 31.05 s.png")).round()
    assert (picture[..., 3] == 255).all() and (picture == [0xD1, 0x1A, 0x2A, 255]).all(-1).any()

    browser.open(page, "#from=x&to=1e999&plot=99&at=")
    assert shown_span(browser) == (0, 60)


def test_dark_mode_follows_the_system(browser, show):
    def lightness(selector, part):
        style = f"getComputedStyle(document.querySelector({selector!r})).{part}"
        return np.mean([int(number) for number in re.findall(r"\d+", browser.value(style))])

    show(drive(10), scheme="dark")
    for scheme, side in (("dark", 1), ("light", -1)):
        browser.prefer(scheme)
        browser.next_frame()
        for part in ("body", "header", "button"):
            assert side * (lightness(part, "color") - lightness(part, "backgroundColor")) > 150
        assert extent(browser, GAP, "value") == (0, 1)  # in this scheme's colour


def test_no_interval_hides_an_alarm(browser, show):
    endless, wide = (intervals("next_output", gap=ends) for ends in (UNBOUNDED, (-1e6, 1e6)))
    vast = (70, 90, intervals("next_output", gap=(-4e19, 4e19)))
    show(drive(100, vast, (20, 40, endless), (30, 60.9, event("lost")), (60, 61.4, wide)))
    assert browser.value("scaleOf(plots[8], plots[8].plain, view).high") < 1e7
    assert not any(0.21 < place < 0.39 for place in painted(browser, GAP, "band"))
    for under_alarm, without in ((0.35, 0.25), (0.605, 0.6135)):
        (red, _, blue, _), (plain_red, _, plain_blue, _) = (
            pixel(browser, GAP, share) for share in (under_alarm, without)
        )
        assert red - blue > plain_red - plain_blue + 30
    browser.drag(f"{GAP} canvas", 0.3, 0.3)
    assert readout(browser, GAP).endswith("predicted -∞ to ∞")


def test_on_a_phone_nothing_is_cut_or_off_to_the_side(browser, show):
    name = "front_left_wheel_speed_" * 4
    near = {"readings": {"position": -1234567.8912}} | intervals(
        "next_output", position=(-1234567.8915, -1234567.8909)
    )
    show(drive(10, (0, 10, near), (5, 5, fault("gap", name, "9" * 99))), size=PHONE)
    assert browser.value("document.documentElement.scrollWidth") == PHONE[0]
    assert is_in_sight(browser, '[data-label="Suspects"]') and name in browser.text("header p")[0]
    labels = browser.value("scaleOf(plots[6], plots[6].plain, view).levels.map((l) => l[1])")
    assert "-1234567.891" in labels and len(set(labels)) == len(labels)
    edge = "plots[6].canvas.getContext('2d').getImageData(0, 0, 1, 140).data.some(Boolean)"
    assert not browser.value(edge)


def test_tables_and_plots_count_unix_time_alike(browser, show):
    show(drive(60, (30, 30, fault("gap")), origin=1_700_000_000))
    assert table(browser, "episodes")[0]["First (s)"] == "30"
    assert "times are seconds after 1700000000" in browser.text(".source")[0]
    browser.drag("#episodes button")
    assert shown_span(browser) == (28, 32.1) and readout(browser, GAP).startswith("30 s")


def test_outliers_blindness_and_the_shield_are_shown(browser, show):
    command = healthy()[1].readings["accel_command"]
    spells = (
        (0, 10, {"shield": "pass", "shielded": {"accel_command": command}}),
        (1, 2.9, event("blind", False, "no teeth")),
        (4, 4, {"dropped": ("gap",), "readings": {"gap": 1e6}}),
        (6, 7.9, {"shield": "backup", "shielded": {"accel_command": -3.0}}),
    )
    keys = {"command.accel_command.backup": "-3", "command.accel_command.limits": [-3.0, 2.0]}
    show(drive(10, *spells, keys=keys))
    assert browser.text("header.doubt h1") == [
        "No fault, but the monitor was blind in 20% of the cycles"
    ]
    assert [row["Cause"] for row in table(browser, "warnings")] == ["blind", "outlier", "shield"]
    assert extent(browser, "#overview", "blind") == (0.1, 0.3)
    assert extent(browser, "#overview", "shield") == (0.6, 0.8)
    assert extent(browser, GAP, "outlier") == (0.4, 0.41)
    assert browser.value("scaleOf(plots[8], plots[8].plain, view).high") < 100
    browser.drag("#warnings tbody:last-child button")
    assert is_in_sight(browser, COMMAND) and painted(browser, COMMAND, "shielded")
    given, shielded = re.findall(r"command (\S+)", readout(browser, COMMAND))
    assert math.isclose(float(given), command, rel_tol=1e-3) and shielded == "-3"
    assert "shield's command -3" in readout(browser, COMMAND)


@pytest.fixture(scope="module")
def hour():
    """An hour at 10 Hz with one cycle of alarm, thinned as far as an hour at 100 Hz would be."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report_trace, "MAX_ROWS", 800)
        return drive(3600, (900.1, 900.1, fault("gap", readings={"gap": 99.0})))


def test_thinning_keeps_alarms_extremes_and_the_cycles_around(hour):
    *_, trace = hour
    assert len(trace.rows()) <= 800 and trace.stride >= 32
    columns = dict(zip(trace.names, trace.rows().T, strict=True))
    first, last = -columns["-place"], columns["place"]
    assert first[0] == 0 and last[-1] == pytest.approx(3599.9)
    assert np.allclose(first[1:] - last[:-1], 0.1)
    (alarm,) = np.flatnonzero(columns["alarm"])
    assert np.allclose(first[alarm - 20 : alarm + 21], 900.1 + np.arange(-20, 21) / 10)
    assert columns["8.value"][alarm] == 99


def test_one_cycle_of_alarm_shows_in_an_hour(browser, show, hour):
    show(hour)
    for canvas in ("#overview", GAP):
        assert extent(browser, canvas, "fault") == (0.25, 0.25)
    browser.drag("#episodes button")
    assert shown_span(browser) == (898.1, 902.2)
