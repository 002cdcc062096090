"""One run from start to end: an input, the pipeline, and the outputs that were asked for."""

import gc
import logging
import platform
import sys
import threading
import time
from contextlib import ExitStack, closing
from functools import partial

import numba
import numpy as np
import scipy
import zmq

from sdr_cr import __version__
from sdr_cr.arrays import to_pairs
from sdr_cr.config.loading import as_overrides
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Beam, Decision, RunInfo, State, Status
from sdr_cr.receiver.advice import advice
from sdr_cr.receiver.journal import Journal
from sdr_cr.receiver.requests import Requests
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.background import BackgroundRunner
from sdr_cr.runtime.clock import Clock, LiveClock, PacedClock
from sdr_cr.runtime.data_out import DataPublisher
from sdr_cr.runtime.heartbeat import Heartbeat
from sdr_cr.runtime.inputs import Input, too_short
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.pipeline import Pipeline
from sdr_cr.runtime.read_ahead import reading_ahead
from sdr_cr.runtime.run_files import RunFiles
from sdr_cr.simulation.loop import Obedient, couple
from sdr_cr.sources.base import Block
from sdr_cr.wire.control import ControlServer
from sdr_cr.wire.gnuradio import PmtPublisher, StreamPublisher
from sdr_cr.wire.publisher import Publisher
from sdr_cr.wire.server import Server

# A collection holds the stream up for milliseconds, and frames leave no cycles to collect. So one
# starts only at more new objects than the frames between two heartbeats hold.
_GARBAGE_OBJECTS = 20_000

_log = logging.getLogger(__name__)


class Session:
    """Making one binds the sockets and compiles the kernels. No output is touched until `run`."""

    def __init__(self, given: Input, options: RunOptions) -> None:
        self.stop = threading.Event()
        self.failures: list[str] = []
        self._given, self._options = given, options
        self._stack = ExitStack()
        self._linger_s = 0.0
        self._journal = Journal(given.settings, given.script)
        self._files = RunFiles(given, options, self._journal)
        with self._stack as stack:
            self._files.take_up_ledger(stack)
            self._server = Server(options.keys, options.insecure)
            stack.callback(lambda: self._server.close(self._linger_s))
            self.publisher = None
            if options.publish is not None:
                self.publisher = Publisher(self._server, options.publish, paced=self._options.paced)
            self.pipeline = self._make_pipeline()
            self._run_info = self._describe()
            self.heartbeat = Heartbeat(self.pipeline, self._run_info)
            self._connect()
            self._stack = stack.pop_all()

    def _make_pipeline(self) -> Pipeline:
        given, options = self._given, self._options
        layout = FrameLayout.of(given.settings)
        clock = Clock(layout)
        if options.live:
            clock = LiveClock(layout)
        elif options.realtime:
            clock = PacedClock(layout, self.stop)
        runner = (
            self._stack.enter_context(closing(BackgroundRunner())) if self._options.paced else None
        )
        pipeline = Pipeline(
            given.settings,
            given.source,
            clock,
            partial(next, given.references, None),
            beamforms=options.beam_out is not None,
            equalises=options.data_out is not None,
            runner=runner,
            algorithms=options.code.load(),
            journal=self._journal,
        )
        scenario = scenario_of(given.settings, options.code.load().detector)
        plan = pipeline.receiver.state().plan
        for text in advice(given.settings, scenario, plan, options.given_keys):
            _log.warning("%s", text)
        warm_up(given.settings, layout, given.source.info.sample_type)
        if runner is not None:
            runner.wait_for_start()
        return pipeline

    def _describe(self) -> RunInfo:
        info = self._given.source.info
        reference = self.pipeline.receiver.state().reference
        versions = {
            "sdr-cr": __version__,
            "python": platform.python_version(),
            **{module.__name__: module.__version__ for module in (np, scipy, numba, zmq)},
        }
        return RunInfo(
            started_unix_s=time.time(),
            command=[_printable(word) for word in ("sdr-cr", *sys.argv[1:])],
            source=_printable(info.name),
            frequency_hz=info.frequency_hz,
            total_samples=self._total_samples(),
            paced=self._options.paced,
            noise_reference=reference.origin if reference else "none",
            settings=as_overrides(self._given.settings),
            versions=versions | dict(info.versions),
        )

    def _total_samples(self) -> int | None:
        length, frames = self.pipeline.receiver.layout.frame_samples, self._options.frames
        limits = (self._given.source.info.total_samples, frames and frames * length)
        return min((limit for limit in limits if limit), default=None)

    def _connect(self) -> None:
        """Attach the sockets. The publisher comes first, so that nothing is ahead of a decision."""
        options, given, pipeline = self._options, self._given, self.pipeline
        hooks, source = pipeline.hooks, given.source
        if self.publisher is not None:
            hooks.decision.append(self.publisher.send)
            hooks.beam.append(self.publisher.send)
            if given.settings.transmitter.reaction_s is not None:
                hooks.onset.append(self.publisher.send)
            self.heartbeat.listeners.append(self.publisher.send_status)
        if options.pmt is not None:
            hooks.decision.append(PmtPublisher(self._server, options.pmt).decision)
        if options.beam_endpoint is not None:
            hooks.output.append(StreamPublisher(self._server, options.beam_endpoint).samples)
        if options.data_endpoint is not None:
            hooks.data.append(DataPublisher(self._server, options.data_endpoint).frame)
        if not (options.publish or options.pmt or options.beam_endpoint or options.data_endpoint):
            hooks.frame.append(self._stop_if_unheard)
        if options.control is not None:
            requests = Requests(given.settings, pipeline.receiver.post)
            self._stack.callback(ControlServer(self._server, options.control, requests.apply).close)
        self.heartbeat.array_response = given.calibrated.response
        if isinstance(source, Obedient):
            hooks.onset.append(source.obey_onset)
            hooks.decision.append(partial(couple, source, pipeline.receiver))
            self.heartbeat.array_response = to_pairs(source.gains / source.gains[0])
        if given.calibrated.stale:
            pipeline.receiver.raise_flag("stale_calibration")
        if given.calibrated.response is not None:
            hooks.block.append(self._watch_phases)

    def _watch_phases(self, block: Block) -> None:
        if block.reopened or block.retuned:
            self.heartbeat.array_response = None
            self.pipeline.receiver.raise_flag("stale_calibration")

    def _stop_if_unheard(self, decision: Decision, beam: Beam | None) -> None:
        if self._files.unheard:
            self.stop.set()

    def run(self) -> Status:
        """Run until the source ends or `stop` is set, and return the last status."""
        state: State = "failed"
        with self._stack:
            try:
                with ExitStack() as files:
                    self._files.open(self.pipeline, self._run_info, self.stop, files)
                    self._files.keep_ledger(self.pipeline, self.heartbeat, files)
                    self._read_ahead(files)
                    self._stream()
                self.failures = self._files.failures()
                state = "failed" if self.failures else "finished"
            finally:
                status = self.heartbeat.finish(state)
                self._linger_s = 0.2 if self._options.paced or self.stop.is_set() else 5.0
        return status

    def _read_ahead(self, stack: ExitStack) -> None:
        info, receiver = self._given.source.info, self.pipeline.receiver
        if self._options.realtime and info.total_samples:
            length_s = info.total_samples / info.rate_hz
            stack.enter_context(
                reading_ahead(self._given.files, length_s, lambda: receiver.position / info.rate_hz)
            )

    def _stream(self) -> None:
        pipeline, options = self.pipeline, self._options
        layout, info = pipeline.receiver.layout, pipeline.source.info
        # No collection of start-up's objects in mid-run, and a quick hand-back of the GIL.
        gc.freeze()
        gc.set_threshold(_GARBAGE_OBJECTS)
        sys.setswitchinterval(1e-4)
        self.heartbeat.start()
        if self.publisher is not None:
            _log.info("Publishing on %s.", self.publisher.endpoint)
            if options.wait_for_subscriber:
                _log.info("Waiting for a subscriber.")
                self.publisher.wait_for_subscriber(self.stop)
        pipeline.run(self.stop, options.frames)
        if self.stop.is_set():
            return
        if not pipeline.tally.counts.frames:
            raise too_short(pipeline.left_samples, layout, info.name)
        if left := pipeline.left_samples:
            _log.info("The last %s samples are less than a frame, and were left.", f"{left:,}")


def _printable(text: str) -> str:
    """File names need not be UTF-8, and JSON must be."""
    return text.encode(errors="replace").decode()
