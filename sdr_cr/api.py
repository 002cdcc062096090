"""The receiver for Python programs: feed arrays, get decisions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdr_cr.arrays import SAMPLE_SCALES, Complex64, Samples
from sdr_cr.config import Settings, override
from sdr_cr.errors import InputError
from sdr_cr.frame import FrameLayout
from sdr_cr.messages import Beam, Decision, Onset, Plan
from sdr_cr.noise.choice import choose_reference
from sdr_cr.noise.reference import NoiseReference
from sdr_cr.noise.stretches import NoFloorError
from sdr_cr.noise.survey import survey_array
from sdr_cr.receiver.algorithms import (
    Algorithms,
    BeamformerFunction,
    DetectorFunction,
    FrameFunction,
    PolicyFunction,
)
from sdr_cr.receiver.equaliser import FrameData as FrameData
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.requests import Requests
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.runtime.calibrated import read_calibration
from sdr_cr.sources.base import SourceInfo


class Receiver:
    """Senses, decides and forms beams on samples that you supply, in chunks of any size.

    Its noise reference is `sensing.noise_dbfs`, `sensing.calibration`, or measured from `noise`:
    samples taken while the band was mostly quiet. With none, no frame is idle. `on_beam` gets each
    frame's `Beam`, and `on_output` the beamformed data, ``w^H x``, as ``(n,)`` complex64.
    `on_onset` gets an `Onset` when the primary comes on after a frame's window. `on_data` gets a
    `FrameData` at the end of each frame: its data as a modem needs it, and its measured SINR.

    Four more arguments are your own functions, for M antennas:

    - ``detector(window)`` gets the whitened ``(n, M)`` window, and returns a number that is larger
      for a primary. Its threshold and its misses are found by simulation.
    - ``beamformer(channel, covariance)`` gets the secondary's ``(M,)`` channel and the ``(M, M)``
      covariance of noise plus interference, and returns ``(M,)`` weights.
    - ``policy(decision)`` returns a power scale, which can only lower the decision's.
    - ``on_frame(decision, beam, output)`` is called once a frame, with its beamformed data.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        noise: ArrayLike | None = None,
        on_beam: Callable[[Beam], None] | None = None,
        on_output: Callable[[Complex64], None] | None = None,
        detector: DetectorFunction | None = None,
        beamformer: BeamformerFunction | None = None,
        policy: PolicyFunction | None = None,
        on_frame: FrameFunction | None = None,
        on_onset: Callable[[Onset], None] | None = None,
        on_data: Callable[[FrameData], None] | None = None,
    ) -> None:
        self._layout = layout = FrameLayout.of(settings)
        info = SourceInfo(name="the receiver", rate_hz=layout.rate_hz, channels=layout.channels)
        calibrated = read_calibration(settings, info)
        if settings.sensing.full_scale_dbm is None and calibrated.full_scale_dbm is not None:
            settings = override(settings, {"sensing.full_scale_dbm": calibrated.full_scale_dbm})
        reference = choose_reference(
            settings,
            layout.channels,
            calibrated.reference,
            None if noise is None else lambda: self._measure(noise, settings.source.full_scale),
        )
        self._sink = _Collector(on_beam, on_onset)
        self._frames = FrameReceiver(
            settings,
            reference,
            self._sink,
            algorithms=Algorithms(detector, beamformer, policy, on_frame),
            on_output=None if on_output is None else lambda piece: on_output(piece.copy()),
            on_data=on_data,
        )
        self._requests = Requests(settings, self._frames.post)
        warm_up(settings, layout, np.dtype(np.complex64))

    @property
    def plan(self) -> Plan:
        """The plan now in force."""
        return self._frames.state().plan

    def feed(self, samples: ArrayLike) -> list[Decision]:
        """Take the next samples, and return the decisions of the windows that they complete.

        `samples` is complex ``(n, channels)``, or ``(n,)`` for one channel, at full scale 1.0; or
        int16, int8 or uint8 I/Q pairs, ``(n, channels, 2)``.
        """
        self._frames.feed(self._checked(samples))
        return self._sink.take()

    def skip(self, lost_samples: int) -> list[Decision]:
        """Say that samples were lost here; 0 if their number is not known."""
        if lost_samples < 0:
            raise InputError(f"lost_samples is {lost_samples}. It cannot be negative.")
        self._frames.lose(int(lost_samples))
        return self._sink.take()

    def update(self, changes: Mapping[str, Any]) -> None:
        """Change the target, the primary's link or `h_ss`, or give feedback, as `control` does."""
        self._requests.apply(changes)

    def _measure(self, noise: ArrayLike, full_scale: float | None) -> NoiseReference:
        sensed, window = self._layout.sensed, self._layout.pinned_sensing_samples
        try:
            return survey_array(
                self._checked(noise),
                sensed,
                window,
                origin="measured",
                quiet=True,
                full_scale=full_scale,
            )
        except NoFloorError as error:
            raise InputError(f"`noise` cannot be used: {error}. Give quiet samples.") from None

    def _checked(self, samples: ArrayLike) -> Samples:
        array, channels = np.asarray(samples), self._layout.channels
        if array.dtype.kind == "c":
            if array.ndim == 1 and channels == 1:
                array = array[:, None]
            if array.shape[1:] == (channels,):
                with np.errstate(over="ignore"):
                    return np.require(array, np.complex64, ["C", "A", "E"])
        elif array.dtype in SAMPLE_SCALES and array.shape[1:] == (channels, 2):
            return np.require(array, requirements=["C", "A", "E"])
        raise InputError(
            f"The samples are {array.dtype} of shape {array.shape}, and source.channels is "
            f"{channels}. Give complex (n, {channels}), or int16, int8 or uint8 (n, {channels}, 2)."
        )


class _Collector:
    def __init__(
        self, on_beam: Callable[[Beam], None] | None, on_onset: Callable[[Onset], None] | None
    ) -> None:
        self._decisions: list[Decision] = []
        self._on_beam, self._on_onset = on_beam, on_onset

    def take(self) -> list[Decision]:
        decisions, self._decisions = self._decisions, []
        return decisions

    def decision(self, decision: Decision) -> None:
        self._decisions.append(decision)

    def beam(self, beam: Beam) -> None:
        if self._on_beam is not None:
            self._on_beam(beam)

    def onset(self, onset: Onset) -> None:
        if self._on_onset is not None:
            self._on_onset(onset)

    def frame_end(self) -> None:
        pass
