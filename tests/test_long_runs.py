"""Nothing piles up in what runs for long, though the garbage collector never runs."""

import gc
import json
import math
import multiprocessing
import signal
import sys
import tracemalloc
from collections import Counter
from contextlib import contextmanager
from functools import lru_cache
from itertools import count
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from sdr_cr import control, load_settings
from sdr_cr.simulation.loop import ClosedLoop
from sdr_cr.transmitter import Feed, TransmitController
from sdr_cr.views.monitor.board import Board
from sdr_cr.wire.codec import encode
from tests.campaign.sweeps import FLAGS, write_capture
from tests.soapy_driver import fake_radio
from tests.support import ROOT, free_endpoint, gaussian, has_lines, sets, started, wait_until
from tests.transmitter.decisions import START_S, decision, onset
from tests.uncollected import dead_cycles
from tests.views.test_subbands import status

# Under 5 MiB in nine minutes, at 50 frames a second. Short histories that are filling take some.
STEP_BYTES = 190
STRETCHES = 6
LRU_CACHE = type(lru_cache(int))
BURSTY = {
    "source.rate_hz": 1e5,
    "source.channels": 2,
    "frame.duration_s": 0.03,
    "primary.mean_on_s": 0.05,
    "transmitter.reaction_s": 0.005,
}


def assert_flat(step, steps):
    """See that a typical stretch of `steps` calls leaves nothing, but in bounded caches.

    It runs in a process of its own, where no thread of an earlier test leaves garbage.
    """

    garbage, bounded_caches = Counter(), []

    def least_bytes_in_a_stretch():
        least = math.inf  # since the frame in hand has no fixed size
        for _ in range(steps):
            step()
            least = min(least, tracemalloc.get_traced_memory()[0])
        garbage.update(dead_cycles())
        for cache in bounded_caches:
            cache.cache_clear()
        sys._clear_type_cache()  # it holds thousands of strings before it is full
        return least

    def measure():
        gc.disable()
        least_bytes_in_a_stretch()
        garbage.clear()
        caches = (x for x in gc.get_objects() if type(x) is LRU_CACHE)
        ours = (x for x in caches if x.__module__.startswith("sdr_cr"))
        bounded_caches.extend(x for x in ours if x.cache_info().maxsize is not None)
        tracemalloc.start()
        held = [least_bytes_in_a_stretch() for _ in range(STRETCHES)]
        results.put((garbage, np.median(np.diff(held[1:])) / steps))

    forking = multiprocessing.get_context("fork")
    results, process = forking.SimpleQueue(), forking.Process(target=measure, daemon=True)
    process.start()
    process.join()
    assert process.exitcode == 0
    cycles, step_bytes = results.get()
    assert cycles == {}
    assert step_bytes < STEP_BYTES


@pytest.mark.parametrize("subbands", [1, 8])
@pytest.mark.parametrize("source", ["built-in", "given", "fed"])
def test_a_controller_keeps_no_burst_however_much_of_it_was_sent(subbands, source):
    samples, frames = 0.5 * np.exp(2j * gaussian(np.random.default_rng(0), 4000).real), count()
    payload = {"built-in": None, "given": samples, "fed": Feed()}[source]
    controller = TransmitController(load_settings(None, {"band.subbands": subbands}), payload)
    powers = {"power_scale": 0.1, "subband_power_scale": [1.0, 0.1] * 4}

    def step():
        now_s = START_S + 0.02 * (frame := next(frames)) + 0.002
        if source == "fed":
            payload.put(samples)
        burst = controller.receive(encode(decision(frame, **powers)), now_s)
        burst.samples(0, (0, 1000, None)[frame % 3])
        controller.receive(encode(onset(frame, frame)), now_s + 0.007)
        if source == "fed":
            payload.reports()

    assert_flat(step, 30)


@pytest.mark.slow
@pytest.mark.parametrize("subbands", [1, 4])
def test_the_receiver_and_the_simulated_air_keep_no_frame(subbands):
    frames = ClosedLoop(load_settings(None, BURSTY | {"band.subbands": subbands})).frames(10**6)
    assert_flat(lambda: next(frames), 60)


def test_the_monitor_keeps_only_what_it_shows():
    board = Board("nowhere")
    assert_flat(lambda: (board.take(status(0)), board.state()), 40)


@contextmanager
def uncollected(path, *arguments):
    """Start a command whose output goes to `path`, and yield a function that finds its garbage."""
    report, asked = path.with_suffix(".cycles"), count(1)
    command = [sys.executable, "-m", "tests.uncollected", str(report)]
    with (
        path.open("w") as out,
        started(*arguments, command=command, cwd=ROOT, stdout=out, stderr=None) as process,
    ):

        def garbage():
            process.send_signal(signal.SIGUSR1)
            wait_until(has_lines(report, next(asked)))
            return json.loads(report.read_text().splitlines()[-1])

        yield garbage


def assert_no_cycles(work, **commands):
    """What starting up left behind is not counted."""
    work()
    for garbage in commands.values():
        garbage()
    work()
    assert {name: found for name, garbage in commands.items() if (found := garbage())} == {}


def wait_for_more(path, text, more):
    def found():
        return path.read_text().count(text) if path.exists() else 0

    wanted = found() + more
    wait_until(lambda: found() >= wanted, 200)


@pytest.mark.slow
@pytest.mark.parametrize("subbands", [1, 4])
def test_a_run_with_every_output_and_those_who_follow_it_make_no_cycles(tmp_path, subbands):
    settings = sets(BURSTY | {"band.subbands": subbands})
    publish, steer, beam, data, pmt, page = (free_endpoint() for _ in range(6))
    outputs = (
        "--publish", publish, "--control", steer, "--pmt", pmt, "--beam-out", f"zmq:{beam}",
        "--data-out", f"zmq:{data}", "--record", tmp_path / "air", "--ledger", tmp_path / "ledger",
    )  # fmt: skip
    log, bursts, address = (tmp_path / name for name in ("run", "transmit", "monitor"))
    watching = (publish, "--no-browser", "--port", page.rpartition(":")[2])
    recording = (f"zmq:{beam}", "--rate", "1e5", "--out", tmp_path / "beam")

    def work():
        wait_for_more(log, "\n", 1)
        wait_until(has_lines(address, 1))
        for target in (0.03, 0.02):
            control(steer, {"primary.outage_target": target}, timeout_s=60)
            control(steer, {"primary.feedback": {"sent": 100, "lost": 1}}, timeout_s=60)
            wait_for_more(bursts, "samples at", 15)
            with build_opener(ProxyHandler({})).open(f"http{page[3:]}/state") as answer:
                assert answer.read()
        wait_until((tmp_path / "beam.sigmf-data").exists)

    with (
        uncollected(log, "run", "sim:", "--jsonl", "-", *outputs, *settings) as run,
        uncollected(bursts, "transmit", publish, *settings) as transmit,
        uncollected(address, "monitor", *watching) as monitor,
        uncollected(tmp_path / "record", "record", *recording) as record,
    ):
        assert_no_cycles(work, run=run, transmit=transmit, monitor=monitor, record=record)


@pytest.mark.slow
def test_a_run_on_the_air_makes_no_cycles(tmp_path):
    radio = fake_radio(tx_file=(air := tmp_path / "air"))
    values = {
        "band.subbands": 4, "frame.duration_s": 0.1, "frame.guard_s": 0.02,
        "source.frequency_hz": 915e6, "sensing.noise_dbfs": -50, "transmitter.gain_db": 10,
    }  # fmt: skip
    flags = ("--on-air", "--publish", free_endpoint(), "--jsonl", "-", *sets(BURSTY | values))

    def work():
        wait_for_more(log, "\n", 20)
        size = air.stat().st_size if air.exists() else 0
        wait_until(lambda: air.exists() and air.stat().st_size > size)

    with uncollected(log := tmp_path / "run", "run", radio, *flags) as run:
        assert_no_cycles(work, run=run)


@pytest.mark.slow
def test_a_sweep_makes_no_cycles_in_its_own_process(tmp_path):
    capture, seeds = write_capture(tmp_path / "a.cf32", 2, 4), ",".join(map(str, range(5000)))
    slow, table = tmp_path / "slow.py", tmp_path / "results.csv"  # so that no machine finishes
    slow.write_text("import time\ndef policy(decision):\n    time.sleep(0.05)\n    return 1.0\n")
    flags = (*FLAGS, "--vary", f"simulation.seed={seeds}", "--policy", f"{slow}:policy")
    with uncollected(tmp_path / "sweep", "sweep", capture, *flags, "--out", tmp_path) as sweep:
        # The table is rewritten every few seconds, with a busy share of 0.5 for each run so far.
        assert_no_cycles(lambda: wait_for_more(table, ",0.5,", 1), sweep=sweep)
