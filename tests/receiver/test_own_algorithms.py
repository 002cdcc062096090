"""A researcher's own detector, beamformer, policy and on_frame, and what they cannot do."""

import itertools
import json
import logging
import re
import runpy
import time

import numpy as np
import pytest

import sdr_cr
from sdr_cr import InputError, Receiver, load_settings
from sdr_cr.simulation.loop import ClosedLoop
from tests.support import ROOT, cli, free_endpoint, gaussian, records, sets, started

SMALL = {"source.rate_hz": 1e5, "frame.duration_s": 0.01}
# A pinned window is simulated once, and is kept whatever the detector is worth.
QUIET = SMALL | {"primary.activity": 0.0, "sensing.duration_s": 64e-5, "sensing.noise_dbfs": -50}
FRAME, FRAMES, BAD_FRAME = 1000, 12, 5


def example(role, name):
    return runpy.run_path(str(ROOT / "examples" / f"{role}.py"))[name]


energy, mvdr = example("detector", "energy"), example("beamformer", "mvdr")
WORKING = {
    "detector": energy,
    "beamformer": mvdr,
    "policy": lambda decision: 1.0,
    "on_frame": lambda decision, beam, output: None,
}


@pytest.fixture(scope="module")
def air():
    """``(FRAMES, FRAME, 4)`` of a band with no primary, in which the secondary sends."""
    pieces = []
    loop = ClosedLoop(load_settings(None, QUIET), on_samples=lambda x: pieces.append(x.copy()))
    list(loop.frames(FRAMES))
    return np.concatenate(pieces).reshape(FRAMES, FRAME, 4)


def receiver_with(**arguments):
    return Receiver(load_settings(None, QUIET | {"primary.activity": 0.3}), **arguments)


def measure(values=(), frames=1000, **functions):
    return sdr_cr.simulate(load_settings(None, SMALL | dict(values)), frames, **functions)


@pytest.fixture(scope="module")
def built_in():
    return measure()


@pytest.mark.slow
@pytest.mark.parametrize(("role", "name"), [("detector", "energy"), ("beamformer", "mvdr")])
def test_a_plain_algorithm_keeps_the_target_within_2_percent_of_the_rate(role, name, built_in):
    own = measure(**{role: example(role, name)})
    assert own["outage"].low <= 0.02
    assert own["rate"].mean == pytest.approx(built_in["rate"].mean, rel=0.02)


@pytest.mark.slow
def test_a_policy_that_holds_off_costs_rate_and_spares_the_primary(built_in):
    own = measure(policy=example("policy", "hold_off"))
    assert own["outage"].high < built_in["outage"].low
    assert own["rate"].high < built_in["rate"].low


@pytest.fixture(scope="module")
def underlay():
    return measure({"design.mode": "underlay"}, 500)


def broken(window):
    raise ValueError("never works")


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic",
    [lambda window: 1.0, lambda window: -energy(window), lambda window: window[0, 0].real, broken],
    ids=["constant", "upside down", "one sample", "broken"],
)
def test_a_useless_detector_ends_as_underlay_and_not_as_an_outage(statistic, underlay):
    own = measure(frames=500, detector=statistic)
    assert own["outage"].low <= 0.02
    assert own["rate"].mean == pytest.approx(underlay["rate"].mean, rel=0.05)


@pytest.mark.slow
def test_a_detector_that_misses_a_weak_primary_still_keeps_the_target():
    own = measure({"secondary.inr_db": 0}, detector=lambda window: energy(window[:, :1]))
    assert own["detection"].high < 0.99
    assert own["outage"].low <= 0.02


def test_the_detector_gets_noise_of_power_one_from_uneven_channels():
    rng, windows = np.random.default_rng(0), []
    gains = np.array([0.001, 0.002, 0.004, 0.003])
    values = SMALL | {"sensing.duration_s": 64e-5}
    receiver = Receiver(
        load_settings(None, values),
        noise=gaussian(rng, 100_000, 4) * gains + 0.01,
        detector=lambda window: windows.append(window.copy()) or energy(window),
    )
    windows.clear()
    receiver.feed(gaussian(rng, 20 * FRAME, 4) * gains + 0.01)
    assert np.shape(windows) == (20, 64, 4)
    assert np.mean(np.abs(windows) ** 2, axis=(0, 1)) == pytest.approx(np.ones(4), rel=0.1)


def test_the_beamformers_weights_are_scaled_published_and_applied(air):
    seen = []
    weights = np.array([3, 4j, 0, 0])
    receiver = receiver_with(beamformer=lambda *_: weights, on_frame=lambda *x: seen.append(x))
    receiver.feed(air.reshape(-1, 4))
    assert [decision.frame for decision, _, _ in seen] == list(range(FRAMES))
    for (decision, beam, output), frame in zip(seen, air, strict=True):
        assert np.array(beam.weights) @ [1, 1j] == pytest.approx(weights / 5)
        overhead = decision.sensing_samples + decision.guard_samples + decision.pilot_samples
        # The receiver also takes out its estimate of the DC offset, which is far under the noise.
        assert output == pytest.approx(frame[overhead:] @ weights.conj() / 5, abs=1e-3)


def fail(*_):
    raise ZeroDivisionError("my own mistake")


FAULTS = {
    "raises": fail,
    "exits": lambda *_: exit(3),
    "nan": lambda *_: np.nan,
    "nans": lambda *_: np.full(4, np.nan),
    "shape": lambda *_: np.ones((4, 2)),
    "ragged": lambda *_: [1, [2, 3]],
    "none": lambda *_: None,
    "text": lambda *_: "1",
}


@pytest.mark.parametrize(
    ("role", "fault"),
    [
        *itertools.product(("detector", "beamformer", "policy"), FAULTS),
        ("on_frame", "raises"),
    ],
)
def test_a_failure_is_flagged_told_once_and_gets_the_busy_power(role, fault, air, caplog):
    failing = False

    def function(*arguments):
        return (FAULTS[fault] if failing else WORKING[role])(*arguments)

    receiver, decisions = receiver_with(**{role: function}), []
    for index, frame in enumerate(air):
        failing = index in (BAD_FRAME, BAD_FRAME + 3)
        decisions += receiver.feed(frame)
    # These two run after their own frame's decision is out.
    first = BAD_FRAME + (role in ("beamformer", "on_frame"))
    flagged = [x for x in decisions if "user_error" in x.flags]
    assert [x.frame for x in flagged] == [first, first + 3]
    assert all(x.power_scale <= receiver.plan.power_busy < 0.3 for x in flagged)
    assert decisions[first - 1].power_scale == decisions[-1].power_scale == 1

    (told,) = [x.getMessage() for x in caplog.records if x.levelno == logging.ERROR]
    assert f"Your {role} failed" in told
    if fault == "raises":
        assert "in fail\n" in told
        assert told.endswith("ZeroDivisionError: my own mistake")
    elif fault != "exits":
        assert "It returned" in told
    assert "sdr_cr/" not in told


def test_a_policy_cannot_raise_the_power_by_its_result_or_by_changing_the_decision(air):
    def greedy(decision):
        decision.power_scale, decision.occupancy = 1.0, "idle"
        decision.flags.append("mine")
        return 5.0

    loud = (air + 0.02 * gaussian(np.random.default_rng(0), FRAMES, FRAME, 1)).reshape(-1, 4)
    plain, own = receiver_with().feed(loud), receiver_with(policy=greedy).feed(loud)
    assert max(x.power_scale for x in plain) < 0.3
    for name in ("power_scale", "occupancy", "flags"):
        assert [getattr(x, name) for x in own] == [getattr(x, name) for x in plain]


@pytest.mark.parametrize(("wanted", "power_dbm"), [(0.01, -20), (0, None), (False, None)])
def test_a_policy_can_lower_the_power(wanted, power_dbm, air):
    (decision,) = receiver_with(policy=lambda decision: wanted).feed(air[0])
    assert (decision.power_scale, decision.power_dbm) == (wanted, power_dbm)


def test_what_is_no_function_is_refused():
    with pytest.raises(InputError, match="The policy is a str"):
        receiver_with(policy="policy.py:hold_off")


@pytest.fixture
def replay(air, tmp_path):
    air.tofile(tmp_path / "air.cf32")
    values = QUIET | {"primary.activity": 0.3}
    return "replay", tmp_path / "air.cf32", "--channels", 4, *sets(values), "--jsonl", "-"


@pytest.mark.slow
def test_simulate_shows_the_users_traceback_once_from_all_its_processes(tmp_path):
    (code := tmp_path / "mine.py").write_text("def policy(decision):\n    return 1 / 0\n")
    flags = ("--frames", 5100, "--json", "--policy", f"{code}:policy", *sets(SMALL))
    with started("simulate", *flags) as process:
        printed, told = process.communicate(timeout=200)
    assert process.returncode == 0
    assert told.count("Traceback") == told.count('mine.py", line 2, in policy') == 1
    assert json.loads(printed)["intervals"]["outage"][0] <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("role", "result"), [("policy", "1.0"), ("beamformer", "arguments[0]")])
def test_a_slow_function_is_flagged_late(role, result, replay, tmp_path):
    code = tmp_path / "slow.py"
    code.write_text(f"import time\ndef f(*arguments):\n    time.sleep(0.6)\n    return {result}\n")
    # Frames of 1 s and a budget of 50 ms, which the built-in stages meet on a loaded machine too.
    slower = {
        "source.rate_hz": 1e3, "frame.duration_s": 1, "sensing.duration_s": 0.064,
        "frame.guard_s": 0.1, "frame.budget_s": 0.05,
    }  # fmt: skip
    done = cli(*replay, *sets(slower), "--realtime", "--frames", 2, f"--{role}", f"{code}:f")
    assert "late" in records(done.stdout)[1]["flags"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "source", "mend"),
    [
        ("mine.py", "", "FILE.py:NAME"),
        ("absent.py:f", "", "not a file"),
        ("mine.py:f", "def g(x): pass", "Choose from g"),
        ("mine.py:f", "x = 1\nimport no_such_module", "line 2: ModuleNotFoundError"),
    ],
)
def test_a_flag_that_names_no_function_says_so(name, source, mend, tmp_path):
    (tmp_path / "mine.py").write_text(source)
    assert mend in cli("simulate", "--policy", name, cwd=tmp_path, status=2).stderr


@pytest.fixture
def trap(tmp_path):
    """Code that leaves the file `loaded` behind, if anything so much as loads it."""
    source = f"open({str(tmp_path / 'loaded')!r}, 'w').close()\ndef f(decision): return 1.0\n"
    (tmp_path / "trap.py").write_text(source)
    return f"{tmp_path}/trap.py:f"


# Wherever someone might think that the name of a function belongs.
CODE_KEYS = [
    *WORKING, "sensing.detector", "beam.beamformer", "beam.interference", "design.policy",
    "design.model", "code.policy",
]  # fmt: skip


@pytest.mark.parametrize("key", CODE_KEYS)
def test_no_settings_file_or_update_loads_code(key, trap, tmp_path):
    (tmp_path / "a.toml").write_text(f"{key} = {json.dumps(trap)}\n")
    with pytest.raises(InputError):
        load_settings(tmp_path / "a.toml")
    with pytest.raises(InputError):
        receiver_with().update({key: trap})
    assert not (tmp_path / "loaded").exists()


def test_a_pilot_file_cannot_hold_a_pickle(trap, tmp_path):
    class Loader:
        def __reduce__(self):
            return runpy.run_path, (trap.removesuffix(":f"),)

    np.save(tmp_path / "pilot.npy", np.array([Loader()] * 16))
    with pytest.raises(InputError):
        Receiver(load_settings(None, {"pilot.file": str(tmp_path / "pilot.npy")}))
    assert not (tmp_path / "loaded").exists()


@pytest.mark.slow
def test_only_the_flag_loads_code_and_no_recording_or_control_request(trap, tmp_path):
    loaded, meta = tmp_path / "loaded", tmp_path / "run.sigmf-meta"
    out, control = free_endpoint(), free_endpoint()
    flags = ("--publish", out, "--control", control, "--record", tmp_path / "run", *sets(SMALL))
    with started("run", "sim:", *flags, "--policy", trap) as run:
        decisions = sdr_cr.subscribe(out, timeout_s=90)
        next(decisions)
        loaded.unlink()  # so the trap does work
        other = tmp_path / "other.py"
        other.write_text((tmp_path / "trap.py").read_text())
        for key in CODE_KEYS:
            with pytest.raises(InputError, match="cannot be changed"):
                sdr_cr.control(control, {key: f"{other}:f"})
        sdr_cr.control(control, {"primary.outage_target": 0.03})
        next(x for x in decisions if x.outage_target == 0.03)
        time.sleep(0.1)
        run.terminate()
        run.communicate(timeout=60)
    cli("replay", meta)

    # The same recording, with the code's name put into its settings, and into its changes.
    recorded = meta.read_text()
    for old, new in (
        (r'"sensing.detector": ?"energy"', f'"sensing.detector": "{trap}"'),
        (r'"primary.outage_target": ?0.03', f'"policy": "{trap}"'),
    ):
        changed, count = re.subn(old, new, recorded)
        assert count
        meta.write_text(changed)
        cli("replay", meta, status=2)
    assert not loaded.exists()
