"""`nnmon fit`, on logs whose noise, constants and delays are known."""

import contextlib
import io
import re

import made_logs as made
import numpy as np
import pytest
from scipy.signal import lfilter
from support import ROOT, nnmon, read_rows

from nnmon_ros import load_config
from nnmon_ros.offline.fit.smoothing.banded import Linearised

CASES = ROOT / "cases"


class Bench:
    """A folder with a parameter file, in which logs are fitted and replayed."""

    def __init__(self, folder, text, period):
        self.folder, self.period, self.out = folder, period, folder / "out.yaml"
        self.config = folder / "guess.yaml"
        self.config.write_text(text)

    def fit(self, log, *options, status=0):
        path, printed = made.save(self.folder / "log.csv", self.period, log), io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            assert nnmon("fit", self.config, path, "-o", self.out, *options) == status
        self.printed = printed.getvalue()
        assert self.out.exists() == (status == 0)
        return status or load_config(self.out).parameters

    def replay(self, log, *options):
        path, result = made.save(self.folder / "new.csv", self.period, log), self.folder / "r.csv"
        assert nnmon("replay", self.out, path, "-o", result, *options) in (0, 1)
        return read_rows(result)


def alarms(rows):
    return np.array([row["alarm"] == "1" for row in rows])


@pytest.fixture
def cart(tmp_path):
    return Bench(tmp_path, made.CART, 0.05)


TRUE_CONSTANTS = [f"--set=constant.{n}={value}" for n, value in made.CART_CONSTANTS.items()]


def test_a_step_of_the_smoother_is_the_least_squares_solution():
    random, count = np.random.default_rng(0), 9
    a, g, c = (random.normal(size=(count, *shape)) for shape in ((3, 3), (3, 2), (2, 3)))
    knots = random.integers(0, count, (count, 2))
    loose = np.arange(count)[:, None] == [count - 1] * 3
    precisions, spreads = random.uniform(1, 9, (count, 2)), np.array([0.5, 2.0])
    e, d = random.normal(size=(count, 2)), random.normal(size=(count, 3))

    def run(free):
        states, pushes = [free[:3]], free[3:].reshape(-1, 2)
        for k, push in enumerate(pushes):
            states.append(a[k] @ states[k] + g[k] @ push + d[k])
        noise = e - np.einsum("kij,kj->ki", c, states)[knots, [0, 1]]
        return states, np.append(noise * precisions**0.5, pushes / spreads)

    size = 3 + 2 * (count - 1)
    start = run(np.zeros(size))[1]
    slopes = np.transpose([run(unit)[1] - start for unit in np.eye(size)])
    best = np.linalg.lstsq(slopes, -start, rcond=None)[0]
    linear = Linearised(a, g, c, knots, loose)
    change, residuals = linear.solve(precisions, spreads, e[..., None], d[..., None])
    assert np.allclose(change[..., 0], run(best)[0], atol=1e-5)
    assert np.allclose(residuals[:-1, 2:].ravel(), best[3:], atol=1e-5)


@pytest.mark.parametrize(("seed", "dead_time", "lag"), [(0, 0.17, 0.1), (1, 0, 0), (2, 0.75, 0)])
def test_constants_delays_and_ranges_are_recovered_among_outliers(cart, seed, dead_time, lag):
    log = made.cart(seed, dead_time=dead_time, lag=lag)
    found = cart.fit(log, "--constants", "gain,drag,spring", "--delays")
    for name, value in made.CART_CONSTANTS.items():
        assert found[f"constant.{name}"] == pytest.approx(value, rel=0.05)
    for key, delay in (("command.u", dead_time), ("output.v", lag), ("output.p", 0)):
        assert found.get(f"{key}.delay", [0, 0]) == pytest.approx([delay, delay], abs=0.05)
    for name in ("p", "v"):  # the largest of 1200 Gaussian samples is about 3.3 σ
        assert 3.3 <= found[f"output.{name}.noise"][1] / made.CART_SIGMAS[name] <= 2 * 3.3
        assert found[f"output.{name}.outliers"][0] >= 2
    assert found["disturbance.push.range"][1] <= 2 * 3.3 * made.CART_SIGMAS["push"]
    new = made.cart(seed + 10, 600, dead_time, lag)
    rows = cart.replay(new)
    assert not alarms(rows).any()
    for name in ("p", "v"):
        low, high = ([float(r[f"state.{name}.{end}"]) for r in rows] for end in ("lower", "upper"))
        assert np.all((low <= new[f"true.{name}"]) & (new[f"true.{name}"] <= high))
    assert found["isolation.recovery"] == 0.6
    assert "# a sprung cart" in cart.out.read_text()
    assert "assumptions, not proofs" in cart.printed and "cannot be told" not in cart.printed


def test_a_discrete_model_gets_whole_periods_of_delay(tmp_path):
    text = made.HEAD.replace("continuous", "discrete") + (
        "    period: 0.1\n    states: [v]\n    state.v.dynamics: a*v + b*u + w\n    outputs: [v]\n"
        "    constant: {a: 0.5, b: 1.5}\n    commands: [u]\n    command.u.limits: [-9.0, 9.0]\n"
    )
    random = np.random.default_rng(0)
    u = random.normal(size=500)
    v = lfilter([0, 0, 0, 0.5], [1, -0.9], u + random.normal(0, 0.1, 500))
    log = {"v": made.sensed(random, v, 0.05), "u": u}
    found = Bench(tmp_path, text, 0.1).fit(log, "--constants", "a,b", "--delays")
    assert [found["constant.a"], found["constant.b"]] == pytest.approx([0.9, 0.5], rel=0.05)
    assert found["command.u.delay"] == [0.2, 0.2] and "output.v.delay" not in found


def test_a_drone_with_no_ranges_at_all_sees_a_loss_of_thrust_in_spite_of_glitches(tmp_path):
    drone, log = Bench(tmp_path, made.DRONE, 0.02), made.drone(0, 1200, gust=0.3)
    log["z"][700] += 30
    found = drone.fit(log)
    assert "dx, dy, dz, ax, ay, az" in drone.printed and found["output.z.noise"][1] < 0.3
    alarm = alarms(drone.replay(made.drone(1, 450, loss_at=8, gust=0.3)))
    assert not alarm[:400].any() and alarm[400:].any()


def test_a_race_car_that_stands_for_long_and_has_wide_tails(tmp_path):
    car = Bench(tmp_path, (CASES / "race_car.yaml").read_text(), 0.04)
    car.fit(made.oval(0, 1500))
    assert alarms(car.replay(made.oval(1, 1500, tails=3))).mean() <= 0.01


def test_a_heading_that_no_sensor_reads_is_smoothed_from_any_start(tmp_path):
    car = Bench(tmp_path, (CASES / "gps_car.yaml").read_text(), 0.1)
    found = car.fit(made.gps_car(0, 400), "--set", "state.psi.initial=[-4, 4]")
    assert 0.3 < found["output.gx.noise"][1] < 0.7 and 0.1 < found["disturbance.w.range"][1] < 0.6


def test_the_held_back_part_shows_what_the_rest_did_not_teach(cart):
    log = made.cart(0, 600, share=0)
    log["p"][520:535] += 0.3
    wide = cart.fit(log, *TRUE_CONSTANTS)["output.p.noise"][1]
    held_back, whole = map(float, re.findall(r"alarm is up in (\S+)%", cart.printed))
    assert held_back > 5 and whole == 0
    when = re.search(r"\n  p: .* in log.csv at (\S+) s.* times as wide", cart.printed)
    assert 26 <= float(when[1]) <= 28 and "--ignore-worst 1" in cart.printed
    assert cart.fit(log, *TRUE_CONSTANTS, "--ignore-worst", 1)["output.p.noise"][1] < wide / 2


def test_two_disturbances_that_act_alike_are_named(cart):
    twin = ("--set", "state.v.dynamics=2*u - 0.8*v - 3*sin(p) + push + gust")
    cart.fit(made.cart(0, 400), *twin, "--set", "disturbance.gust.range=[-1, 1]")
    assert re.findall(r"`(\w+)` and `(\w+)` cannot be told", cart.printed) == [("push", "gust")]


def test_a_constant_without_effect_is_named(cart):
    found = cart.fit(made.cart(0, 300), "--set", "constant.idle=4", "--constants", "idle,gain")
    assert found["constant.idle"] == 4
    assert re.findall("not settle `(.*)`", cart.printed) == ["constant.idle"]


@pytest.mark.parametrize("options", [("--keep", "v,disturbance.push"), ("--fit", "p")])
def test_ranges_can_be_kept(cart, options):
    found = cart.fit(made.cart(0, 300, share=0), *TRUE_CONSTANTS, *options)
    assert found["output.v.noise"] == [-1, 1] and found["disturbance.push.range"] == [-2, 2]
    assert "output.v.outliers" not in found and 0.02 < found["output.p.noise"][1] < 0.08


@pytest.mark.parametrize(("name", "value"), [("v", np.nan), ("u", np.nan), ("v", 0.0)])
def test_a_signal_that_is_absent_or_constant_spoils_no_other(cart, name, value):
    log = made.cart(0, 200, share=0) | {name: np.full(200, value)}
    found = cart.fit(log, *TRUE_CONSTANTS, "--delays")
    assert found["output.p.noise"][1] < (0.1 if np.isnan(value) else 3)
    assert ("your guess" in cart.printed) == np.isnan(value)


def test_a_terminal_shows_progress(cart, monkeypatch, capsys):
    log = made.save(cart.folder / "log.csv", 0.05, made.cart(0, 100))
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert nnmon("fit", cart.config, log, "-o", cart.out) == 0
    labels = set(re.findall(r"\r([a-z -]+) \[", capsys.readouterr().err))
    assert labels >= {"reading", "smoothing", "held-back part", "checking"}


def test_a_range_stays_inside_its_limits(cart):
    limits = ("--set", "disturbance.push.range=", "--set", "disturbance.push.limits=[-0.05, 9]")
    low, high = cart.fit(made.cart(0, 200), *TRUE_CONSTANTS, *limits)["disturbance.push.range"]
    assert low == -0.05 and 0.05 < high < 1


@pytest.mark.parametrize("blank", ["{}", "", "{range: }"])
def test_ranges_may_be_left_out(cart, blank):
    cart.config.write_text(
        re.sub(r"\{noise.*", "{}", made.CART.replace("{range: [-2.0, 2.0]}", blank))
    )
    assert 0.03 < cart.fit(made.cart(0, 300), *TRUE_CONSTANTS)["output.p.noise"][1] < 0.08


def test_a_file_that_alarms_whatever_its_ranges_is_written_and_says_so(cart):
    found = cart.fit(made.cart(0, 200), *TRUE_CONSTANTS, "--set", "state.p.range=[-0.1, 9]")
    assert "Wider ranges do not mend that" in cart.printed and found["output.p.noise"][1] < 0.08


def test_vectors_quaternions_and_gaps(tmp_path):
    text = made.HEAD + (
        "    period: 0.05\n    states: [q]\n    outputs: [q]\n"
        '    state.q: {size: 4, dynamics: "0.5*turn*[0, 0, q[3], -q[2]] + slip"}\n'
        "    disturbance.slip.size: 4\n    output.q: {size: 4, quaternion: true}\n"
        "    commands: [turn]\n    command.turn.limits: [0.0, 1.0]\n"
    )
    random, half = np.random.default_rng(0), 0.02 * np.arange(400)
    sigmas = np.array([[0.001], [0.001], [0.004], [0.004]])
    q = [0 * half, 0 * half, np.sin(half), np.cos(half)] + sigmas * random.normal(size=(4, 400))
    q *= random.choice([-1, 1], 400)
    q[:, 100:110] = np.nan
    log = {f"q[{k}]": values for k, values in enumerate(q)} | {"turn": 0.8 + 0 * half}
    ratios = Bench(tmp_path, text, 0.05).fit(log)["output.q.noise"][1::2] / sigmas[:, 0]
    assert np.all((ratios > 3) & (ratios < 8))


def test_an_example_with_its_controller_and_several_logs(tmp_path):
    config, out = ROOT / "config" / "pendulum.yaml", tmp_path / "out.yaml"
    logs = [tmp_path / "first.csv", tmp_path / "second.mcap"]
    for seed, log in enumerate(logs):
        assert nnmon("simulate", config, "-o", log, "--duration", 3, "--seed", seed) == 0
    assert nnmon("fit", config, *logs, "-o", out) == 0
    assert 0.001 <= load_config(out).parameters["output.angle.noise"][1] <= 0.003
    assert nnmon("replay", out, logs[0], "-o", tmp_path / "result.csv") == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--constants", "gian"), "did you mean `gain`"),
        (("--keep", "pusg"), "did you mean `push`"),
        (("--margin", "0.5"), "give 1 or more"),
        (("--end", "1"), "give at least 50"),
        (("--set", "state.p.dynamics=w"), "`w` is not a name"),
        (("--set", "state.p.dynamics=v + log(p - 9)"), "`p` has no finite value"),
        (("--set", "disturbance.idle.size=2"), "the logs say nothing of it"),
        (("--set", "output.p.noise=", "--keep", "p"), "cannot be kept"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cart, options, message):
    cart.fit(made.cart(0, 100), *options, status=2)
    assert message in cart.printed
