"""A researcher's own algorithms, wrapped so that the stages can take them as their own."""

from collections.abc import Callable, Iterable
from typing import Any

from msgspec.structs import replace
from numpy.typing import ArrayLike

from sdr_cr.arrays import Complex, Complex64
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.beamformers.custom import CustomBeamformer
from sdr_cr.receiver.detectors.custom import CustomDetector
from sdr_cr.receiver.guard import BadResultError, Guard, real_number

DetectorFunction = Callable[[Complex64], float]
BeamformerFunction = Callable[[Complex, Complex], ArrayLike]
PolicyFunction = Callable[[Decision], float]
FrameFunction = Callable[[Decision, Beam, Complex64], object]


class Algorithms:
    """Each attribute is `None` where the user gave nothing."""

    def __init__(
        self,
        detector: DetectorFunction | None = None,
        beamformer: BeamformerFunction | None = None,
        policy: PolicyFunction | None = None,
        on_frame: FrameFunction | None = None,
    ) -> None:
        self.detector = None if detector is None else CustomDetector(detector)
        self.beamformer = None if beamformer is None else CustomBeamformer(beamformer)
        self.policy = None if policy is None else Guard("policy", policy, _power)
        self.on_frame = None if on_frame is None else Guard("on_frame", on_frame, lambda _: True)
        self._guards: list[Guard[Any] | None] = [
            self.detector.guard if self.detector else None,
            self.beamformer.guard if self.beamformer else None,
            self.policy,
            self.on_frame,
        ]

    def faults(self) -> list[str | None]:
        """Return each function's first failure, for `report` in another process."""
        return [guard.fault if guard else None for guard in self._guards]

    def report(self, faults: Iterable[str | None]) -> None:
        for guard, fault in zip(self._guards, faults, strict=True):
            if guard is not None and fault is not None:
                guard.report(fault)


def _power(value: Any) -> float:
    if (power := real_number(value)) < 0:
        raise BadResultError(f"{power:g}, and a power cannot be negative")
    return power


def private_copy(decision: Decision) -> Decision:
    """Return a copy for a user's function, so that changing it changes nothing."""
    occupancy, powers = decision.subband_occupancy, decision.subband_power_scale
    return replace(
        decision,
        subband_occupancy=occupancy and list(occupancy),
        subband_power_scale=powers and list(powers),
        flags=list(decision.flags),
        timing=replace(decision.timing),
    )
