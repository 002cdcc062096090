"""A new payload for each burst, from a modem that runs at its own pace."""

import math
import threading
from collections import deque
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdr_cr.arrays import Complex64
from sdr_cr.errors import InputError
from sdr_cr.transmitter.burst import Progress
from sdr_cr.transmitter.payload import MAX_PAYLOAD_SAMPLES

MAX_WAITING = 4  # enough to ride out a feeder's pause, and few enough that payloads stay fresh
_MAX_REPORTS = 4096  # for a feeder that never asks: the oldest are dropped
# No stretch of this many samples or more exceeds the allowed power. A primary that fits in the
# sampled band sends at most one symbol a sample, and hardly any packet has fewer symbols than this.
POWER_WINDOW_SAMPLES = 64
_LARGEST_SAMPLE = 0.999  # of full scale: some converters wrap round at exactly 1.0
_POWER_TOLERANCE = 1e-6  # float32 samples carry no more precision than this


class Report(msgspec.Struct, kw_only=True, frozen=True):
    """What became of one payload."""

    number: int  # as `Feed.put` returned it
    frame: int
    room_samples: int  # how many would have fitted in that burst
    sent_samples: int  # counted from the payload's first; the rest were dropped
    cut_sample: int | None  # the first that an onset lowered or silenced
    gain: float  # by which the samples were multiplied, to keep within the power and not clip


@dataclass
class Fed:
    """One payload, measured."""

    samples: Complex64  # (n,)
    peak: float
    gain: float
    number: int = 0

    def write(self, start: int, amplitude: float, out: Complex64) -> None:
        np.multiply(self.samples[start : start + len(out)], amplitude, out=out)


@dataclass(frozen=True)
class _InFlight:
    payload: Fed
    frame: int
    room_samples: int
    pilot_samples: int
    progress: Progress

    def report(self) -> Report:
        progress = self.progress
        cut_sample = None
        if progress.cuts:
            first = max(progress.cuts[0].sample - self.pilot_samples, 0)
            if first < min(len(self.payload.samples), self.room_samples):
                cut_sample = first
        return Report(
            number=self.payload.number,
            frame=self.frame,
            room_samples=self.room_samples,
            sent_samples=max(progress.audible(progress.taken) - self.pilot_samples, 0),
            cut_sample=cut_sample,
            gain=self.payload.gain,
        )


class Feed:
    """A queue of payloads for a `TransmitController`, which sends one in each burst.

    A mean power of 1.0 stands for the power that the frame allows. A louder payload is scaled down
    as a whole; a quieter one is sent as it is. Any thread may call these methods, and the
    controller never waits for a feeder: with nothing queued, it answers with silence.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: deque[Fed] = deque()
        self._reports: deque[Report] = deque(maxlen=_MAX_REPORTS)
        self._in_flight: _InFlight | None = None
        self._room_samples: int | None = None
        self._count = 0

    @property
    def room_samples(self) -> int | None:
        """How many samples will fit in the next burst if it is prompt; `None` before a decision."""
        return self._room_samples

    def put(self, samples: ArrayLike, timeout_s: float = 0.0) -> int | None:
        """Queue a copy of ``(n,)`` complex samples, and return the payload's number.

        Return `None` if the queue is still full after `timeout_s`.
        """
        payload = _measured(samples)
        with self._changed:
            if not self._changed.wait_for(lambda: len(self._waiting) < MAX_WAITING, timeout_s):
                return None
            payload.number, self._count = self._count, self._count + 1
            self._waiting.append(payload)
        return payload.number

    def reports(self) -> list[Report]:
        """Return a report for each payload whose burst has ended since the last call."""
        with self._changed:
            if self._in_flight is not None and self._in_flight.progress.finished:
                self._land()
            reports = list(self._reports)
            self._reports.clear()
        return reports

    def _begin_frame(self, next_room_samples: int) -> None:
        with self._changed:
            self._room_samples = next_room_samples
            self._land()

    def _take(
        self, frame: int, room: int, amplitude: float, pilot_samples: int, progress: Progress
    ) -> Fed | None:
        """Return the next payload, for a burst that sends 1.0 at `amplitude`; or `None`."""
        with self._changed:
            if not self._waiting:
                return None
            payload = self._waiting.popleft()
            self._changed.notify()
            self._in_flight = _InFlight(payload, frame, room, pilot_samples, progress)
            if payload.peak == 0:  # it has nothing to send, so it needs no pilot either
                self._land()
                return None
            if payload.gain * payload.peak * amplitude > _LARGEST_SAMPLE:
                payload.gain = _LARGEST_SAMPLE / (payload.peak * amplitude)
        return payload

    def _land(self) -> None:
        if self._in_flight is not None:
            self._reports.append(self._in_flight.report())
            self._in_flight = None


def _measured(samples: ArrayLike) -> Fed:
    try:
        values = np.atleast_1d(np.squeeze(samples))
    except ValueError:
        raise InputError("The payload is ragged. Give one row of complex samples.") from None
    if values.dtype.kind not in "cfi" or values.ndim != 1 or len(values) > MAX_PAYLOAD_SAMPLES:
        raise InputError(
            f"The payload is {values.dtype} of shape {values.shape}. "
            f"Give one row of at most {MAX_PAYLOAD_SAMPLES:,} complex samples."
        )
    with np.errstate(all="ignore"):
        copy = values.astype(np.complex64)
        powers = np.square(copy.real, dtype=float) + np.square(copy.imag, dtype=float)
    peak_power = float(powers.max(initial=0.0))
    if not peak_power < 1e30:
        raise InputError("The payload is not finite, or is absurdly large. Check its format.")
    loudest = _loudest_stretch(powers) if peak_power > 1 + _POWER_TOLERANCE else 1.0
    return Fed(copy, math.sqrt(peak_power), 1 / math.sqrt(loudest))


def _loudest_stretch(powers: NDArray[np.float64]) -> float:
    """Return the highest mean of ``(n,)`` powers over a stretch that counts, but at least 1.

    A stretch counts if it is at least `POWER_WINDOW_SAMPLES` long. One that begins at the first
    sample counts at any length, since the pilot before it is already at the allowed power.
    """
    energies = np.append(0.0, powers.cumsum())
    lengths = np.arange(len(energies), dtype=float)
    loudest = max(float((energies[1:] / lengths[1:]).max()), 1.0)
    # Dinkelbach's method: find the stretch with the most energy over the level so far, and take
    # its mean as the next level. It reaches the maximum in a few rounds.
    while len(powers) > POWER_WINDOW_SAMPLES:
        surplus = energies - loudest * lengths
        lowest_before = np.minimum.accumulate(surplus[:-POWER_WINDOW_SAMPLES])
        last_start = int(np.argmax(surplus[POWER_WINDOW_SAMPLES:] - lowest_before))
        start, stop = int(np.argmin(surplus[: last_start + 1])), last_start + POWER_WINDOW_SAMPLES
        mean = float(energies[stop] - energies[start]) / (stop - start)
        if mean <= loudest * (1 + _POWER_TOLERANCE):
            break
        loudest = mean
    return loudest
