"""The printed summary: an episode per cause, and a line per constraint."""

import math

import pytest
from drives import UNPROVED, drive, event, fault, unsafe

from nnmon_ros.offline import episodes
from nnmon_ros.offline.summary import share


def printed(seconds, *spells):
    return str(drive(seconds, *spells)[1]).splitlines()


def test_a_fault_inside_another_alarm_keeps_its_own_times():
    lines = printed(
        120,
        (40.5, 120, unsafe()),
        (70, 70.2, fault("speed", "accel_command", "speed read 3, where 1 to 2 was possible")),
        (70.3, 71.9, event("fault", suspects=("accel_command",))),
        (72, 72, fault("position", "accel_command")),
        (72.1, 81.9, event("fault", suspects=("accel_command",))),
    )
    assert lines[-4:] == [
        "2 alarm episodes",
        "  40.5 to 119.9 s: unsafe; violated: safe_distance",
        "  70 to 72 s: fault; failed: speed position; suspects: accel_command; held until 81.9 s",
        "    speed read 3, where 1 to 2 was possible",
    ]
    assert "safe_distance: proved in 33.8% of the cycles; least margin -2.5 at 40.5 s" in lines


def test_a_margin_without_a_bound_does_not_hide_the_least():
    spells = [
        (t, t, {"safety": {"speed_limit": UNPROVED._replace(margin=margin)}})
        for t, margin in enumerate((-math.inf, -4e19, -0.5))
    ]
    assert printed(10, *spells)[-2] == (
        "speed_limit: proved in 97% of the cycles; least margin -0.5 at 2 s; "
        "margin unknown in 2 cycles"
    )


def test_a_second_fault_in_the_hold_of_the_first_is_another_episode():
    hold = event("fault", suspects=("gap",))
    spells = (1, 1, fault("gap")), (1.1, 40, hold), (3, 3, fault("accel_command"))
    assert [line.split(";")[0] for line in printed(50, *spells, (30, 30, fault("gap")))[-3:]] == [
        "  1 to 1 s: fault",
        "  3 to 3 s: fault",
        "  30 to 30 s: fault",
    ]


def test_each_dropout_names_its_signals():
    first, second = event("silent", silent=("gap", "speed")), {"silent": ("position",)}
    assert printed(10, (1, 8, first), (3, 4, second))[-2:] == [
        "  1 to 8 s: silent; no samples of: gap speed",
        "  3 to 4 s: silent; no samples of: position",
    ]


def test_a_latch_is_a_hold_and_not_a_violation():
    lines = printed(10, (1, 2, unsafe()), (2.1, 10, {"causes": ("unsafe",)}))
    assert lines[-1] == "  1 to 2 s: unsafe; violated: safe_distance; held until 9.9 s"


def test_warnings_are_told_apart_from_alarms():
    lines = printed(
        10,
        (0, 10, {"shield": "pass"}),
        (1, 2.9, event("blind", False, "the bounds cover 80% of the limits", warning=True)),
        (4, 4, {"dropped": ("gap",), "warning": True}),
        (6, 6.4, {"shield": "adjust", "warning": True}),
        (6.5, 6.6, {"shield": "backup", "warning": True}),
        (8, 9, event("unknown", False, safety={"speed_limit": UNPROVED})),
    )
    assert lines[:4] == [
        "100 cycles (100 running): 0 with a fault, 0 unsafe, 28 with a warning",
        "blind in 20 cycles: a fault could have passed",
        "1 outlier dropped: 1 of gap",
        "the shield acted in 7 cycles (93 pass, 5 adjust, 2 backup)",
    ]
    assert lines[-6:] == [
        "0 alarm episodes",
        "3 warning episodes",
        "  1 to 2.9 s: blind",
        "    the bounds cover 80% of the limits",
        "  4 to 4 s: outlier; dropped: gap",
        "  6 to 6.6 s: shield; action: adjust backup",
    ]


def test_a_shower_of_outliers_is_one_warning():
    showers = ((t, t, {"dropped": ("gap",)}) for t in (1, 3, 8, 25))
    assert printed(30, *showers)[-2:] == [
        "  1 to 8 s: outlier; dropped: gap",
        "  25 to 25 s: outlier; dropped: gap",
    ]


def test_a_flickering_cause_does_not_crowd_out_a_later_one(monkeypatch):
    monkeypatch.setattr(episodes, "MAX_EPISODES", 8)
    lines = printed(30, *((k, k, unsafe()) for k in range(20)), (25, 25, fault("gap")))
    assert lines[-8] == "21 alarm episodes"
    assert lines[-2:] == [
        "  25 to 25 s: fault; failed: gap; suspects: gap",
        "  and 15 more; see --report",
    ]


@pytest.mark.parametrize(
    ("count", "text"), [(0, "0%"), (1, "0.1%"), (99_999, "99.9%"), (100_000, "100%")]
)
def test_a_share_is_never_rounded_to_none_or_all(count, text):
    assert share(count, 100_000) == text
