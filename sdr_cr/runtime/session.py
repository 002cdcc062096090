"""One run from start to end: an input, the pipeline, and the outputs that were asked for."""

import gc
import logging
import platform
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy
import zmq

from sdr_cr import __version__
from sdr_cr.arrays import Complex64, to_pairs
from sdr_cr.config.loading import as_overrides
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Beam, Decision, RunInfo, State, Status
from sdr_cr.outputs import check_outputs
from sdr_cr.receiver.changes import Changes
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.background import BackgroundPlanner
from sdr_cr.runtime.clock import Clock, LiveClock, PacedClock
from sdr_cr.runtime.heartbeat import Heartbeat
from sdr_cr.runtime.inputs import Input, run_metadata, too_short
from sdr_cr.runtime.pipeline import Pipeline
from sdr_cr.runtime.recorder import Recorder, recording_paths
from sdr_cr.runtime.spool import Spool
from sdr_cr.runtime.writers import LOG_SIGNATURE, Log, SampleFile
from sdr_cr.simulation.air import Air
from sdr_cr.simulation.loop import couple
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.wire.control import ControlServer
from sdr_cr.wire.gnuradio import PmtPublisher, StreamPublisher
from sdr_cr.wire.publisher import Publisher
from sdr_cr.wire.server import Server

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The flags of `replay` and `run`."""

    live: bool = False  # the source keeps its own time
    realtime: bool = False  # it does not, and is to be held to its sample rate
    frames: int | None = None
    jsonl: str | None = None
    publish: str | None = None
    wait_for_subscriber: bool = False
    beam_out: str | None = None
    record: str | None = None
    control: str | None = None
    pmt: str | None = None
    keys: Path | None = None
    insecure: bool = False
    overwrite: bool = False
    config: Path | None = None


class Session:
    """Making one binds the sockets and compiles the kernels. No file is touched until `run`."""

    def __init__(self, given: Input, options: RunOptions) -> None:
        self.stop = threading.Event()
        self.failures: list[str] = []
        self._given, self._options = given, options
        self._paced = options.live or options.realtime
        self._stack = ExitStack()
        self._spools: list[Spool[Any]] = []
        self._output: Callable[[Complex64], None] = lambda _: None
        self._linger_s = 0.0
        self._check_outputs()
        with self._stack as stack:
            self._server = Server(options.keys, options.insecure)
            stack.callback(lambda: self._server.close(self._linger_s))
            self.publisher = None
            if options.publish is not None:
                self.publisher = Publisher(self._server, options.publish, paced=self._paced)
            self.pipeline = self._make_pipeline()
            self._run_info = self._describe()
            self.heartbeat = Heartbeat(self.pipeline, self._run_info)
            self._connect()
            self._stack = stack.pop_all()

    def _check_outputs(self) -> None:
        options, settings = self._options, self._given.settings
        inputs = [
            *self._given.files,
            options.config,
            settings.pilot.file,
            settings.sensing.calibration,
        ]
        samples: list[str | Path] = [*recording_paths(options.record)] if options.record else []
        if (beam_out := options.beam_out) is not None:
            if settings.frame.listen:
                raise InputError("--listen leaves no data to beamform. Drop it, or --beam-out.")
            if beam_out == options.jsonl == "-":
                raise InputError(
                    "--jsonl and --beam-out cannot share standard output. Name a file."
                )
            if not beam_out.startswith("zmq:"):
                samples += recording_paths(beam_out) if _is_sigmf(beam_out) else [beam_out]
        check_outputs([*samples, options.jsonl], inputs, replace=True)
        check_outputs(samples, (), replace=options.overwrite)
        check_outputs([options.jsonl], (), replace=options.overwrite, routine=(LOG_SIGNATURE,))

    def _make_pipeline(self) -> Pipeline:
        given, options = self._given, self._options
        layout = FrameLayout.of(given.settings)
        clock = Clock(layout)
        if options.live:
            clock = LiveClock(layout)
        elif options.realtime:
            clock = PacedClock(layout, self.stop)
        planner = self._stack.enter_context(closing(BackgroundPlanner())) if self._paced else None
        pipeline = Pipeline(
            given.settings,
            given.source,
            clock,
            partial(next, given.references, None),
            (lambda samples: self._output(samples)) if options.beam_out else None,
            planner,
        )
        warm_up(given.settings, layout, given.source.info.sample_type)
        return pipeline

    def _describe(self) -> RunInfo:
        info = self._given.source.info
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
            paced=self._paced,
            noise_reference=self.pipeline.receiver.planning.point.noise_origin,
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
            self.heartbeat.listeners.append(self.publisher.send_status)
        if options.pmt is not None:
            hooks.decision.append(PmtPublisher(self._server, options.pmt).decision)
        if options.beam_out is not None and options.beam_out.startswith("zmq:"):
            self._output = StreamPublisher(self._server, options.beam_out[4:]).samples
        if options.control is not None:
            changes = Changes(given.settings, pipeline.receiver)
            self._stack.callback(ControlServer(self._server, options.control, changes.apply).close)
        self.heartbeat.array_response = given.stated.response
        if isinstance(source, Air):
            hooks.decision.append(partial(couple, source, pipeline.receiver))
            self.heartbeat.array_response = to_pairs(source.gains / source.gains[0])
        if given.stated.stale:
            pipeline.raise_flag("stale_calibration")
        if given.stated.response is not None:
            hooks.block.append(self._watch_phases)

    def _watch_phases(self, block: Block) -> None:
        if block.reopened or block.retuned:
            self.heartbeat.array_response = None
            self.pipeline.raise_flag("stale_calibration")

    def _open_files(self, stack: ExitStack) -> None:
        options, hooks, info = self._options, self.pipeline.hooks, self._given.source.info
        patient = not self._paced
        writers: list[Log | Recorder | SampleFile] = []

        def keep(writer: Log | Recorder | SampleFile) -> None:
            stack.callback(writer.close)
            writers.append(writer)

        if options.jsonl is not None:
            keep(log := Log(options.jsonl, self._run_info, self.stop, patient=patient))
            hooks.block.append(log.block)
            hooks.frame.append(log.frame)
        if options.record is not None:
            extra = run_metadata(
                self._given.settings, self.pipeline.receiver.planning.point.reference
            )
            keep(recorder := Recorder(options.record, info, extra, self.stop, patient=patient))
            hooks.block.append(recorder.block)
            hooks.frame.append(recorder.frame)
        if options.beam_out is not None and not options.beam_out.startswith("zmq:"):
            beam: Recorder | SampleFile
            if _is_sigmf(options.beam_out):
                output = SourceInfo(
                    name="beamformer",
                    rate_hz=info.rate_hz,
                    channels=1,
                    frequency_hz=info.frequency_hz,
                )
                beam = Recorder(options.beam_out, output, {}, self.stop, patient=patient)
            else:
                beam = SampleFile(options.beam_out, self.stop, patient=patient)
            keep(beam)
            self._output = beam.samples
        self._spools = [writer.spool for writer in writers]
        if self._spools and self.publisher is None and options.pmt is None:
            hooks.frame.append(self._stop_if_unheard)

    def _stop_if_unheard(self, decision: Decision, beam: Beam | None) -> None:
        """As with ``| head``: when no output is left, there is nothing to go on for."""
        if self._spools[0].error and all(
            isinstance(s.error, BrokenPipeError) for s in self._spools
        ):
            self.stop.set()

    def run(self) -> Status:
        """Run until the source ends or `stop` is set, and return the last status."""
        state: State = "failed"
        with self._stack:
            try:
                with ExitStack() as files:
                    self._open_files(files)
                    self._stream()
                self.failures = [text for spool in self._spools if (text := spool.failure())]
                state = "failed" if self.failures else "finished"
            finally:
                status = self.heartbeat.finish(state)
                self._linger_s = 0.2 if self._paced or self.stop.is_set() else 5.0
        return status

    def _stream(self) -> None:
        pipeline, options = self.pipeline, self._options
        layout, info = pipeline.receiver.layout, pipeline.source.info
        # No collection of start-up's objects in mid-run, and a quick hand-back of the GIL.
        gc.freeze()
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


def _is_sigmf(name: str) -> bool:
    return name.endswith((".sigmf", ".sigmf-data", ".sigmf-meta"))


def _printable(text: str) -> str:
    """File names need not be UTF-8, and JSON must be."""
    return text.encode(errors="replace").decode()
