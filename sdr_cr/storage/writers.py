"""Files that stay whole when a write fails: the log, and raw samples."""

import contextlib
import os
import select
import stat
import threading

import msgspec

from sdr_cr.arrays import Samples
from sdr_cr.dsp.spectrum import spectrum_dbfs
from sdr_cr.errors import InputError
from sdr_cr.messages import Beam, Decision, Onset, Record, RunInfo, Timing, plain_number
from sdr_cr.outputs import Claim
from sdr_cr.receiver.quality import Quality
from sdr_cr.sources.base import Block
from sdr_cr.storage.spool import Spool

LOG_SIGNATURE = b'{"schema":'
_to_json = msgspec.json.Encoder(enc_hook=plain_number).encode
# All that a beam adds to its decision. A field that `Record` lacks fails at the first frame.
_BEAM_FIELDS = [x for x in Beam.__struct_fields__ if x not in Decision.__struct_fields__]


class WholeFile:
    """A file that only ever ends after a whole item. ``-`` is standard output.

    What the file held before stays until the first items are written; see `Claim`.
    """

    def __init__(self, name: str, *, keep_earlier: bool = False) -> None:
        self._name, self._descriptor = name, -1
        self._claim: Claim | None = None
        self._regular = True
        self.size = 0
        if name != "-" and (os.path.isfile(name) or not os.path.exists(name)):
            self._claim = Claim(name, keep_earlier=keep_earlier)
        # Opening a named pipe waits for its reader, so that is left to the writing thread.
        elif name == "-" or not stat.S_ISFIFO(os.stat(name).st_mode):
            try:
                self._open()
            except OSError as error:
                raise InputError(
                    f"Cannot write {name}: {error.strerror}. Choose another path."
                ) from None

    def _open(self) -> None:
        self._descriptor = os.dup(1) if self._name == "-" else os.open(self._name, os.O_WRONLY)
        self._regular = stat.S_ISREG(os.fstat(self._descriptor).st_mode)

    def append(self, items: list[bytes]) -> None:
        if not any(items):
            return
        if self._descriptor < 0 and self._claim is not None:
            self._descriptor = self._claim.stage()
            items = list(filter(None, items))
            self._write(items[0])
            self._claim.commit()
            items = items[1:]
        elif self._descriptor < 0:
            self._open()
        # A pipe takes up to PIPE_BUF whole or not at all, so a stalled reader tears no line.
        most = 1 << 16 if self._regular else select.PIPE_BUF
        group: list[bytes] = []
        size = 0
        for item in items:
            if group and size + len(item) > most:
                self._write(b"".join(group))
                group, size = [], 0
            group.append(item)
            size += len(item)
        self._write(b"".join(group))

    def _write(self, data: bytes) -> None:
        left = memoryview(data)
        try:
            while left:
                try:
                    left = left[os.write(self._descriptor, left) :]
                except BlockingIOError:  # standard output that someone made non-blocking
                    select.select([], [self._descriptor], [])
        except OSError:
            with contextlib.suppress(OSError):
                end = os.lseek(self._descriptor, 0, os.SEEK_CUR)
                os.ftruncate(self._descriptor, end - (len(data) - len(left)))
            raise
        self.size += len(data)

    def close(self, *, leave_empty: bool = True) -> None:
        if self._claim is not None:
            self._claim.close(leave_empty=leave_empty)
        elif self._descriptor >= 0:
            os.close(self._descriptor)


class _SpooledFile:
    def __init__(
        self, name: str, stop: threading.Event, *, patient: bool, keep_earlier: bool = False
    ) -> None:
        self._file = WholeFile(name, keep_earlier=keep_earlier)
        label = "standard output" if name == "-" else name
        self.spool = Spool(label, self._file.append, stop, patient=patient)

    def close(self) -> None:
        if self.spool.close():
            self._file.close()


class SampleFile(_SpooledFile):
    """Raw samples, as they lie in memory."""

    def samples(self, samples: Samples) -> None:
        self.spool.put(samples.tobytes(), samples.nbytes)


class Log(_SpooledFile):
    """One JSON record a frame. The first also says how the run was started."""

    def __init__(
        self,
        name: str,
        run: RunInfo,
        stop: threading.Event,
        *,
        patient: bool,
        keep_earlier: bool = False,
    ) -> None:
        super().__init__(name, stop, patient=patient, keep_earlier=keep_earlier)
        self._run: RunInfo | None = run
        # Enough spectra for a report's waterfall: 4 a second, or 400 over a capture.
        rate_hz = run.settings["source.rate_hz"]
        self._spectrum_every = (run.total_samples or 100 * rate_hz) / 400
        self._spectrum_due = self._position = 0.0
        self._snapshot: Samples | None = None
        self._onsets: dict[int, Onset] = {}  # of frames that have yet to be written

    def block(self, block: Block) -> None:
        self._position += len(block.samples)
        if self._position > self._spectrum_due:
            held = 15 if self._snapshot is None else len(self._snapshot)
            if held < min(len(block.samples), 2048):
                self._snapshot = block.samples[:2048].copy()

    def onset(self, onset: Onset) -> None:
        self._onsets[onset.frame] = onset

    def frame(self, decision: Decision, beam: Beam | None, quality: Quality) -> None:
        record = Record(**msgspec.structs.asdict(decision))
        record.measured_sinr_db, record.bit_error_rate = quality.sinr_db, quality.bit_error_rate
        timing = record.timing = Timing(**msgspec.structs.asdict(decision.timing))
        timing.run, self._run = self._run, None
        if self._snapshot is not None:
            timing.spectrum_dbfs = spectrum_dbfs(self._snapshot)
            self._snapshot, self._spectrum_due = None, self._position + self._spectrum_every
        if beam is not None:
            for name in _BEAM_FIELDS:
                setattr(record, name, getattr(beam, name))
            record.flags = decision.flags + [x for x in beam.flags if x not in decision.flags]
            timing.beam_latency_s = beam.timing.beam_latency_s
        if (onset := self._onsets.pop(decision.frame, None)) is not None:
            record.onset_sample, record.onset_power_scale = (
                onset.onset_sample,
                onset.onset_power_scale,
            )
        line = _to_json(record) + b"\n"
        self.spool.put(line, len(line))
