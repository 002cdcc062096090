"""From the last sensing sample in, to the decision at a subscriber in another process.

Both the product and the bare hop start their clock when the sender has woken and holds its input,
so neither includes the timer's own lateness. Both sleep until then, as a radio's reader does.
The two take turns, in several rounds.
"""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import zmq

from benchmarks.common import COMMAND, air_settings, opened, verdict, write_air
from sdr_cr.receiver.requests import Requests
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.session import Session

RATE_HZ, FRAME_S, FRAMES, ROUNDS = 6e6, 0.01, 400, 6
MOST_MEDIAN, MOST_TAIL = 1.25, 1.75  # times the hop's median, and its 99th percentile
DISTURBED = ("with the monitor", "while replanning")  # these take part in every other round
SUBSCRIBER = """
import json, sys, time, zmq
socket = zmq.Context().socket(zmq.SUB)
socket.rcvtimeo = 5000
socket.subscribe("decision")
socket.connect(sys.argv[1])
arrivals = {}
for _ in range(int(sys.argv[2])):
    message = socket.recv()
    now = time.perf_counter()
    arrivals[json.loads(message[9:])["frame"]] = now
print(json.dumps(arrivals))
"""


def subscriber(endpoint):
    command = [sys.executable, "-c", SUBSCRIBER, endpoint, str(FRAMES)]
    return subprocess.Popen(command, stdout=subprocess.PIPE)


def delays_us(listener, starts_s):
    arrivals_s = json.loads(listener.communicate()[0])
    return [1e6 * (arrival_s - starts_s[int(frame)]) for frame, arrival_s in arrivals_s.items()]


def bare_hop():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        listener = subscriber(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
        socket.recv()
        starts_s = []
        for frame in range(FRAMES):
            message = b"decision " + json.dumps({"frame": frame, "padding": "x" * 520}).encode()
            time.sleep(FRAME_S)
            starts_s.append(time.perf_counter())
            socket.send(message)
        return delays_us(listener, starts_s)


def product(path, values, *, monitored=False, replanning=False):
    with opened(path, values) as given, ExitStack() as stack:
        options = RunOptions(
            realtime=True, frames=FRAMES, publish="tcp://127.0.0.1:*", jsonl=str(path) + ".jsonl"
        )
        session = Session(given, options)
        pipeline, endpoint, starts_s = session.pipeline, session.publisher.endpoint, {}
        pipeline.clock.awake_s = 0
        pipeline.hooks.decision.append(
            lambda decision: starts_s.setdefault(decision.frame, pipeline.last_data_s)
        )
        if replanning:  # five times a second: far more often than statistics move
            requests = Requests(given.settings, pipeline.receiver.post)
            control = stack.enter_context(ThreadPoolExecutor(1))  # as the control socket's thread

            def replan(beam):
                if beam.frame % 20 == 0:
                    inr_db = given.settings.primary.inr_db + 0.1 + 0.001 * beam.frame
                    control.submit(requests.apply, {"primary.inr_db": inr_db})

            pipeline.hooks.beam.append(replan)
        if monitored:
            stack.enter_context(watching(endpoint))
        listener = subscriber(endpoint)
        time.sleep(1.0)
        session.run()
        return delays_us(listener, starts_s)


class watching:
    """A monitor, and a client that polls it as its page does."""

    POLL = """
import sys, time, urllib.request
while True:
    urllib.request.urlopen(sys.argv[1]).read()
    time.sleep(0.4)
"""

    def __init__(self, endpoint):
        command = [COMMAND, "monitor", endpoint, "--port", "0", "--no-browser"]
        self.monitor = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        url = self.monitor.stdout.readline().split()[-1]
        self.page = subprocess.Popen([sys.executable, "-c", self.POLL, url + "state"])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (self.page, self.monitor):
            process.terminate()
            process.wait()


def run(folder):
    path, values = folder / "latency.ci16", air_settings(4, RATE_HZ, FRAME_S)
    write_air(path, values, 50, FRAMES // 50)
    cases = {
        "bare ZeroMQ hop": bare_hop,
        "sdr-cr": lambda: product(path, values),
        "with the monitor": lambda: product(path, values, monitored=True),
        "while replanning": lambda: product(path, values, replanning=True),
    }
    rounds = {name: [] for name in cases}
    for number in range(ROUNDS):
        for name, case in cases.items():
            if name not in DISTURBED or number % 2:
                rounds[name].append(case())
    print(f"Decision latency in us, at {1 / FRAME_S:.0f} frames a second, 4 x 6 MS/s")
    print("                     median  (of single rounds)   99th  (of single rounds)  ratios")
    found, spans = {}, {}
    for name in cases:
        found[name] = np.percentile(np.concatenate(rounds[name]), [50, 99])
        single = np.array([np.percentile(each, [50, 99]) for each in rounds[name]])
        spans[name] = low, high = single.min(axis=0), single.max(axis=0)
        median, tail = found[name] / found["bare ZeroMQ hop"]
        cells = (f"{found[name][k]:>6.0f}  ({low[k]:>6.0f} to {high[k]:>6.0f})" for k in (0, 1))
        print(f"  {name:<17} {'  '.join(cells)}  {median:.2f}, {tail:.2f}")
    median, tail = found["sdr-cr"] / found["bare ZeroMQ hop"]
    noise = spans["sdr-cr"][1] - spans["sdr-cr"][0]
    return [
        verdict(f"median within {MOST_MEDIAN} times the hop's", median <= MOST_MEDIAN),
        verdict(f"99th percentile within {MOST_TAIL} times the hop's", tail <= MOST_TAIL),
        *(
            verdict(
                f"unchanged {name}, within the spread of rounds",
                all(found[name] <= found["sdr-cr"] + noise),
            )
            for name in DISTURBED
        ),
    ]
