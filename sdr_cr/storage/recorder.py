"""Recording samples as SigMF. The metadata comes with the first of them, and is kept true."""

import datetime
import re
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from sdr_cr import __version__
from sdr_cr.arrays import Samples
from sdr_cr.errors import InputError
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.journal import Entry
from sdr_cr.sources.base import Block, SourceInfo
from sdr_cr.storage.sigmf_meta import GrowingMeta
from sdr_cr.storage.spool import Spool
from sdr_cr.storage.writers import WholeFile

RECORDING_VERSION = 1  # of the sdr_cr: fields
CHANGES_KEY = "sdr_cr:changes"  # in an annotation: the entries of the run's journal
_ORDER = "_le" if sys.byteorder == "little" else "_be"
_DATATYPES = {"complex64": "cf32" + _ORDER, "int16": "ci16" + _ORDER, "int8": "ci8", "uint8": "cu8"}
# A radio's clock that is this near the host's was set to the time of day, and is the finer one.
_SAME_CLOCK_S = 24 * 3600

Fields = dict[str, Any]
_Item = tuple[Fields | None, bytes, Fields | None]  # a new capture, samples, an annotation


def recording_paths(name: str | Path) -> tuple[Path, Path]:
    """Return the data and metadata files that any of a recording's names stands for."""
    stem = re.sub(r"\.sigmf(-data|-meta)?$", "", str(name))
    return Path(f"{stem}.sigmf-data"), Path(f"{stem}.sigmf-meta")


def _tuning(frequency_hz: float | None) -> Fields:
    return {} if frequency_hz is None else {"core:frequency": frequency_hz}


class Recorder:
    """`extra` goes into the ``global`` object. Lost samples show in ``core:global_index``.

    An earlier recording of the same name stays whole until the first samples are on the disk.
    """

    def __init__(
        self,
        name: str | Path,
        info: SourceInfo,
        extra: Fields,
        stop: threading.Event,
        *,
        patient: bool,
    ) -> None:
        data_path, meta_path = recording_paths(name)
        self._header = {
            "core:datatype": _DATATYPES[info.sample_type.name],
            "core:sample_rate": info.rate_hz,
            "core:num_channels": info.channels,
            "core:version": "1.2.0",
            "core:recorder": f"sdr-cr {__version__}",
            "core:hw": info.name,
            "core:extensions": [{"name": "sdr_cr", "version": "1.0.0", "optional": True}],
            "sdr_cr:version": RECORDING_VERSION,
            "sdr_cr:radio": dict(info.radio),
        } | extra
        self._rate_hz, self._tuning = info.rate_hz, _tuning(info.frequency_hz)
        self._device_time_ns: int | None = None
        self._begun = False  # on the disk; the writing thread alone looks at this
        self._meta = GrowingMeta(meta_path)
        try:
            self._data = WholeFile(str(data_path))
        except InputError:
            self._meta.close()
            raise
        self.spool: Spool[_Item] = Spool(str(data_path), self._write, stop, patient=patient)
        self.stored_samples = self._index = 0
        self._segments = deque(
            [(0, 0)], maxlen=256
        )  # where each starts, in the stream and the file
        self._changes: list[Entry] = []
        self._break: Fields | None = None  # what must be said before the next samples

    def note(self, block: Block) -> None:
        """Take the frequency and the time from a block, without its samples."""
        # In mid-stream only a retune may change a known frequency, since a replay takes it for one.
        open_to_news = not (self.stored_samples and self._tuning)
        if block.retuned or (open_to_news and block.frequency_hz is not None):
            self._tuning = _tuning(block.frequency_hz)
        if block.device_time_ns is not None:
            self._device_time_ns = block.device_time_ns

    def block(self, block: Block) -> None:
        """Record what came before the block, and then its samples."""
        marks = {"gap": block.gap, "retuned": block.retuned, "reopened": block.reopened}
        self.note(block)
        if self._index and (block.lost_samples or any(marks.values())):
            self._break = (self._break or {}) | {f"sdr_cr:{k}": True for k, v in marks.items() if v}
            self._index += block.lost_samples
        self.samples(block.samples)

    def samples(self, samples: Samples) -> None:
        if not len(samples):
            return
        capture = None
        place = {"core:sample_start": self.stored_samples, "core:global_index": self._index}
        if not self.stored_samples:
            capture = place | self._start_time(len(samples)) | self._tuning
        elif self._break is not None:
            capture = place | self._tuning | self._break
        stored = self.spool.put((capture, samples.tobytes(), None), samples.nbytes)
        if stored and capture is not None:
            self._segments.append((self._index, self.stored_samples))
        self._break = None if stored else self._break or {}
        self.stored_samples += len(samples) * stored
        self._index += len(samples)

    def _start_time(self, count: int) -> Fields:
        """Return the time of the first of `count` samples that have just arrived."""
        unix_s = time.time() - count / self._rate_hz
        fields: Fields = {}
        if self._device_time_ns is not None:
            fields["sdr_cr:device_time_ns"] = self._device_time_ns
            if abs(self._device_time_ns / 1e9 - unix_s) < _SAME_CLOCK_S:
                unix_s = self._device_time_ns / 1e9
        moment = datetime.datetime.fromtimestamp(unix_s, datetime.UTC)
        return {"core:datetime": moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ")} | fields

    def annotate(self, start: int, count: int, label: str, fields: Fields) -> None:
        """Annotate stored samples. Calls must come in order of `start`."""
        place = {"core:sample_start": start, "core:sample_count": count, "core:label": label}
        self.spool.put((None, b"", place | fields), 200)

    def frame(self, decision: Decision, beam: Beam | None) -> None:
        """Annotate what was stored of a frame with its decision."""
        fields = {
            f"sdr_cr:{key}": getattr(decision, key)
            for key in ("frame", "sensing_samples", "occupancy", "power_scale", "flags")
        }
        start = self._stored_before(decision.start_sample)
        stop = self._stored_before(decision.start_sample + decision.frame_samples)
        if stop > start:
            if self._changes:
                fields[CHANGES_KEY], self._changes = self._changes, []
            self.annotate(start, stop - start, decision.occupancy, fields)
            for edges in self._busy_stretches(decision):
                self.annotate(start, stop - start, "busy sub-bands", edges)

    def _busy_stretches(self, decision: Decision) -> Iterator[Fields]:
        """Yield the frequency edges of each run of busy sub-bands."""
        calls = decision.subband_occupancy or []
        lowest_hz = (self._tuning.get("core:frequency") or 0.0) - decision.rate_hz / 2
        for call, run in groupby(range(len(calls)), calls.__getitem__):
            if call == "busy":
                bands, width_hz = list(run), decision.rate_hz / len(calls)
                yield {
                    "core:freq_lower_edge": lowest_hz + bands[0] * width_hz,
                    "core:freq_upper_edge": lowest_hz + (bands[-1] + 1) * width_hz,
                    "sdr_cr:frame": decision.frame,
                }

    def change(self, entry: Entry) -> None:
        """Keep what steered the run, with the next frame that is annotated."""
        self._changes.append(entry)

    def _stored_before(self, index: int) -> int:
        stop = self.stored_samples
        for first_index, first_stored in reversed(self._segments):
            if first_index <= index:
                return min(first_stored + index - first_index, stop)
            stop = first_stored
        return stop

    def _write(self, items: list[_Item]) -> None:
        # A gap is described before the samples that follow it, and a frame after its own.
        pending: list[bytes] = []
        for capture, data, _ in items:
            if capture is not None and not self._begun:
                with self._meta.begin(self._header, capture):
                    self._data.append([data])
                self._begun = True
                continue
            if capture is not None:
                self._data.append(pending)
                pending = []
                self._meta.add_capture(capture)
            pending.append(data)
        self._data.append(pending)
        if self._begun:
            self._meta.add_annotations([note for _, _, note in items if note is not None])

    def close(self) -> None:
        if self.spool.close():
            self._data.close(leave_empty=False)
            self._meta.close()
