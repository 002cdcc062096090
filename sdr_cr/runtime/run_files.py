"""The files that a run writes: its log, its recording, its ledger and the beamformed data."""

import logging
import threading
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from sdr_cr.config.loading import named_files
from sdr_cr.errors import InputError
from sdr_cr.messages import RunInfo
from sdr_cr.outputs import check_outputs
from sdr_cr.receiver.journal import Entry, Journal
from sdr_cr.runtime.data_out import record_data
from sdr_cr.runtime.giving_way import giving_way
from sdr_cr.runtime.heartbeat import Heartbeat
from sdr_cr.runtime.inputs import Input, run_metadata
from sdr_cr.runtime.options import RunOptions
from sdr_cr.runtime.pipeline import Pipeline
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.storage.ledger_file import LedgerFile, StoredBand
from sdr_cr.storage.recorder import Recorder, recording_paths
from sdr_cr.storage.spool import Spool
from sdr_cr.storage.writers import LOG_SIGNATURE, Log, SampleFile

_PATIENCE_S = 0.1  # for which writing the ledger gives way to the stream

_log = logging.getLogger(__name__)


class RunFiles:
    """Making one checks the names. Nothing is written until `open`, but for a new ledger."""

    def __init__(self, given: Input, options: RunOptions, journal: Journal) -> None:
        self._journal = journal
        self._given, self._options = given, options
        self._writers: list[Log | Recorder | SampleFile] = []
        self._ledger: LedgerFile | None = None
        self._ledger_spool: Spool[None] | None = None
        settings, beam = given.settings, options.beam_file
        if options.ledger is not None and settings.frame.listen:
            raise InputError("--listen sends nothing to keep accounts of. Drop it, or --ledger.")
        if options.beam_out is not None and settings.frame.listen:
            raise InputError("--listen leaves no data to beamform. Drop it, or --beam-out.")
        if options.data_out is not None and settings.frame.listen:
            raise InputError("--listen leaves no data for a modem. Drop it, or --data-out.")
        if options.data_out == "-":
            raise InputError(
                "--data-out needs room for each frame's boundaries, which standard output lacks. "
                "Name a recording, or zmq:ENDPOINT."
            )
        if beam == options.jsonl == "-":
            raise InputError("--jsonl and --beam-out cannot share standard output. Name a file.")
        self._check_names()

    def _check_names(self) -> None:
        given, options = self._given, self._options
        settings, beam = given.settings, options.beam_file
        samples: list[str | Path] = [*recording_paths(options.record)] if options.record else []
        if beam is not None:
            samples += recording_paths(beam) if _is_sigmf(beam) else [beam]
        if options.data_file is not None:
            samples += recording_paths(options.data_file)
        inputs = [
            *given.files,
            *options.code.files,
            options.config,
            *named_files(settings).values(),
        ]
        ledger = options.ledger if self._ledger is None else None  # once taken, it is in use
        check_outputs([*samples, options.jsonl, ledger], inputs, replace=True)
        check_outputs(samples, (), replace=options.overwrite)
        check_outputs([options.jsonl], (), replace=options.overwrite, routine=(LOG_SIGNATURE,))

    def take_up_ledger(self, stack: ExitStack) -> None:
        """Claim any ledger until `stack` closes, and leave its accounts in the journal."""
        if (path := self._options.ledger) is None:
            return
        settings, info = self._given.settings, self._given.source.info
        band = StoredBand(
            frequency_hz=info.frequency_hz or settings.source.frequency_hz,
            rate_hz=info.rate_hz,
            subbands=settings.band.subbands,
        )
        self._ledger = LedgerFile(path, band)
        stack.callback(self._ledger.close)
        self._journal.accounts = accounts = self._ledger.accounts
        _log.info("The ledger %s holds %d account(s).", path, len(accounts))

    def keep_ledger(self, pipeline: Pipeline, heartbeat: Heartbeat, stack: ExitStack) -> None:
        """Write any ledger at each heartbeat, and once more when `stack` closes."""
        if (file := self._ledger) is None:
            return

        retuned = threading.Event()

        def write(_: list[None]) -> None:
            with giving_way(time.perf_counter() + _PATIENCE_S):
                if not retuned.is_set():
                    file.write(pipeline.receiver.ledger.kept())

        def stop_at_a_retune(block: Block) -> None:
            if block.retuned and not retuned.is_set():
                retuned.set()
                _log.warning("The ledger's file is for the first band, and is written no more.")

        spool = Spool(str(self._options.ledger), write, threading.Event(), patient=False)
        self._ledger_spool = spool
        heartbeat.listeners.append(lambda _: spool.put(None, 1))
        pipeline.hooks.block.append(stop_at_a_retune)
        stack.callback(spool.close)
        stack.callback(spool.put, None, 1)

    def open(
        self, pipeline: Pipeline, run: RunInfo, stop: threading.Event, stack: ExitStack
    ) -> None:
        """Attach the files to `pipeline`; `stack` closes them."""
        options, hooks, info = self._options, pipeline.hooks, self._given.source.info
        patient = not options.paced
        self._check_names()  # again, since another run may have used them while this one compiled

        def keep(writer: Log | Recorder | SampleFile) -> None:
            stack.callback(writer.close)
            self._writers.append(writer)

        if options.jsonl is not None:
            log = Log(options.jsonl, run, stop, patient=patient, keep_earlier=not options.overwrite)
            keep(log)
            hooks.block.append(log.block)
            hooks.onset.append(log.onset)
            hooks.frame.append(lambda decision, beam: log.frame(decision, beam, pipeline.quality))
        if options.record is not None:
            extra = run_metadata(self._given.settings, pipeline.receiver.state().reference)
            keep(recorder := Recorder(options.record, info, extra, stop, patient=patient))
            hooks.block.append(recorder.block)
            hooks.frame.append(recorder.frame)
            self._journal.listeners.append(recorder.change)
            if self._journal.accounts:
                recorder.change(Entry(0, accounts=self._journal.accounts))
        one = SourceInfo(
            name="beam", rate_hz=info.rate_hz, channels=1, frequency_hz=info.frequency_hz
        )
        if options.data_file is not None:
            keep(data := Recorder(options.data_file, one, {}, stop, patient=patient))
            hooks.block.append(data.note)
            hooks.data.append(partial(record_data, data))
        if (name := options.beam_file) is not None:
            beam = (
                Recorder(name, one, {}, stop, patient=patient)
                if _is_sigmf(name)
                else SampleFile(name, stop, patient=patient)
            )
            keep(beam)
            if isinstance(beam, Recorder):
                hooks.block.append(beam.note)
            hooks.output.append(beam.samples)

    @property
    def unheard(self) -> bool:
        """Whether every output was a pipe, and its reader has gone, as with ``| head``."""
        closed = [isinstance(writer.spool.error, BrokenPipeError) for writer in self._writers]
        return bool(closed) and all(closed)

    def failures(self) -> list[str]:
        spools = [self._ledger_spool, *(writer.spool for writer in self._writers)]
        return [text for spool in spools if spool is not None and (text := spool.failure())]


def _is_sigmf(name: str) -> bool:
    return name.endswith((".sigmf", ".sigmf-data", ".sigmf-meta"))
