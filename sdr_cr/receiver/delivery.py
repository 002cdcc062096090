"""The last stage of a frame: it measures the burst, and hands its data to a modem."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sdr_cr.arrays import Complex, Complex64, Samples, from_db
from sdr_cr.config import Settings
from sdr_cr.frame import FrameLayout
from sdr_cr.receiver.equaliser import Arrival, Equaliser, FrameData, Output
from sdr_cr.receiver.quality import Meter, Quality

OnData = Callable[[FrameData], None]


class Heard(NamedTuple):
    """A burst, as its pilot showed it."""

    arrival: Arrival
    channel: Complex  # (M,), at the pilot's first sample
    dc: Complex  # (M,)
    pilot: Complex64 | None  # the (n, M) samples that held it; `None` if they are not at hand
    sinr: float | None = None  # of that pilot, if it was found and is not at hand


class Delivery:
    """For each frame: `start`, then `add` or `lose` all from the data's start on, and `finish`.

    Positions are stream indices. If `on_data` is `None`, `finish` needs no output.
    """

    def __init__(
        self, settings: Settings, layout: FrameLayout, channels: int, on_data: OnData | None
    ) -> None:
        self.quality = Quality()  # of the frame that has just ended
        self._layout, self._on_data = layout, on_data
        self._meter = Meter(settings, layout, channels)
        self._equaliser = Equaliser(len(layout.pilot))
        self._heard: Heard | None = None
        self._lost: list[tuple[int, int]] = []
        self._first = self._position = 0

    def start(self, heard: Heard | None, position: int, frame_end: int) -> None:
        """The next sample given will be `position`, which is not after the burst's data begins."""
        self._heard, self._position, self._lost = heard, position, []
        self._first = position
        if heard is not None:
            self._first = heard.arrival.pilot_sample + len(self._layout.pilot)
            self._meter.start(self._first, frame_end)

    def add(self, samples: Samples) -> None:
        if self._heard is not None:
            self._meter.add(samples, self._position)
        self._position += len(samples)

    def lose(self, count: int) -> None:
        """Samples are missing here: `count`, or 0 if their number is not known."""
        self._meter.interrupt()
        self._lost.append((self._position, self._position + count))
        self._position += count

    def finish(
        self,
        frame: int,
        output: Complex64,
        output_sample: int,
        weights: Sequence[tuple[int, Complex]],
        onset_sample: int | None,
    ) -> None:
        """End a frame whose ``(n,)`` `output` began at `output_sample`, and lacks what was lost.

        Each of the ``(M,)`` `weights` holds from its index in that output on.
        """
        heard, self.quality = self._heard, Quality()
        samples, offset_hz, first = output[:0], None, self._first
        if heard is not None and weights:
            placed = [(self._in_stream(output_sample + at), each) for at, each in weights]
            self.quality, fine = self._meter.finish(
                heard.arrival, heard.pilot, heard.dc, heard.channel, placed
            )
            if self._on_data is not None:
                scale, fraction = 1 + 0j, 0.0
                if fine is not None:
                    self._equaliser.note(fine.cycles_per_sample, fine.sinr)
                    scale, fraction = fine.gain, fine.late_fraction
                elif heard.sinr is not None:
                    self._equaliser.note(heard.arrival.cycles_per_sample, heard.sinr)
                gains = [(at, scale * complex(np.vdot(w, heard.channel))) for at, w in placed]
                whole = Output(self._filled(output, output_sample), first, gains, fraction)
                samples = self._equaliser.equalise(whole, heard.arrival)
                offset_hz = self._equaliser.cycles_per_sample * self._layout.rate_hz
        if self._on_data is None:
            return
        found = offset_hz is not None
        onset_index = None if onset_sample is None else max(onset_sample - first, 0)
        self._on_data(
            FrameData(
                frame=frame,
                first_sample=first,
                samples=samples,
                lost=[(start - first, stop - first) for start, stop in self._lost if found],
                onset_index=onset_index if found else None,
                carrier_offset_hz=offset_hz,
                measured_sinr_db=self.quality.sinr_db,
                bit_error_rate=self.quality.bit_error_rate,
            )
        )

    def _in_stream(self, position: int) -> int:
        """Move a position that was counted without the lost samples past them."""
        for start, stop in self._lost:
            if start <= position:
                position += stop - start
        return position

    def _filled(self, output: Complex64, output_sample: int) -> Complex64:
        """Return the output from the burst's data on, with zeros for what was lost."""
        for start, stop in self._lost:
            at = start - output_sample
            output = np.concatenate(
                [output[:at], np.zeros(stop - start, output.dtype), output[at:]]
            )
        return output[self._first - output_sample :]


class CombinedDelivery:
    """For a front whose output lacks only the removal of the carrier offset, and comes whole."""

    def __init__(self, settings: Settings, layout: FrameLayout, on_data: OnData | None) -> None:
        self._layout, self._delivery = layout, Delivery(settings, layout, 1, on_data)
        self.begin_frame()

    @property
    def quality(self) -> Quality:
        return self._delivery.quality

    def begin_frame(self) -> None:
        self.sinr_db: float | None = None  # as expected of this frame's beam
        self.onset_sample: int | None = None
        self._lost: list[tuple[int, int]] = []

    def lose(self, position: int, count: int) -> None:
        self._lost.append((position, count))

    def finish(
        self, output: Complex64, frame_end: int, delay_samples: int | None, cycles_per_sample: float
    ) -> None:
        """Take the ``(n,)`` data, in which the carrier's phase is 0 at the middle of the pilot.

        The output starts with the burst's data, and is as long as the frame's data section.
        """
        delivery, length = self._delivery, len(self._layout.pilot)
        first, one = frame_end - len(output) + (delay_samples or 0), np.ones(1, np.complex128)
        heard = None
        if output.any():
            channel = one * cmath.exp(-1j * math.pi * cycles_per_sample * length)
            sinr = None if self.sinr_db is None else from_db(self.sinr_db)
            heard = Heard(Arrival(first - length, cycles_per_sample), channel, 0 * one, None, sinr)
        delivery.start(heard, first, frame_end)
        output, pieces, done = output[: frame_end - first], [], 0
        for position, count in self._spoilt(output, first):
            pieces.append(output[done : max(position - first, done)])
            delivery.add(pieces[-1][:, None])
            delivery.lose(count)
            done += len(pieces[-1]) + count
        pieces.append(output[done:])
        delivery.add(pieces[-1][:, None])
        frame = frame_end // self._layout.frame_samples - 1
        delivery.finish(frame, np.concatenate(pieces), first, [(0, one)], self.onset_sample)

    def _spoilt(self, output: Complex64, first: int) -> list[tuple[int, int]]:
        """Return where each loss starts, and its length. The filters spread it, as more zeros."""
        if not self._lost:
            return []
        edges = np.flatnonzero(np.diff(output == 0, prepend=False, append=False)).tolist()
        spans = zip(edges[::2], edges[1::2], strict=True)
        unknown = [(at, 0) for at, count in self._lost if not count]
        return sorted([(first + start, stop - start) for start, stop in spans] + unknown)
