"""The real receiver in closed loop with simulated air."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, runtime_checkable

from sdr_cr.arrays import Complex, Real, Samples
from sdr_cr.config import Settings
from sdr_cr.messages import Beam, Decision, Onset
from sdr_cr.noise.choice import choose_reference, terminated_reference
from sdr_cr.receiver.algorithms import Algorithms
from sdr_cr.receiver.frame_receiver import FrameReceiver
from sdr_cr.receiver.frames import Section
from sdr_cr.receiver.requests import NewChannel, Request
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.simulation.air import Air, Truth
from sdr_cr.simulation.score import Referee, Score

_WATCHED_TILES = 2  # which is what a sighting takes


@runtime_checkable
class Obedient(Protocol):
    """A source that holds the secondary's transmitter too, and so must hear each decision."""

    gains: Real  # (M,), of its channels

    def obey(self, decision: Decision) -> None: ...

    def obey_onset(self, onset: Onset) -> None: ...

    def direct_channel(self) -> Complex: ...


def couple(air: Obedient, receiver: FrameReceiver, decision: Decision) -> None:
    """Pass a decision to the secondary. With no pilot, `h_ss` is given, as in the paper."""
    air.obey(decision)
    if not decision.pilot_samples and not receiver.layout.listen:
        receiver.post(Request([NewChannel(air.direct_channel())]))


class ClosedLoop:
    """One receiver and its air. Each `stream` of one seed is an independent run.

    Where the air is steady throughout a frame and no `on_samples` is there to read it, the guard is
    not synthesised, nor the data after its first tiles.
    """

    def __init__(
        self,
        settings: Settings,
        stream: int = 0,
        on_samples: Callable[[Samples], None] | None = None,
        algorithms: Algorithms | None = None,
        first_frame: int = 0,
    ) -> None:
        self.air = air = Air(settings, stream, first_frame)
        measure = partial(terminated_reference, air.scenario.layout, air.quiet_samples)
        reference = choose_reference(
            settings, air.info.channels, measure=None if settings.sensing.learn_noise else measure
        )
        self.receiver = FrameReceiver(settings, reference, self, algorithms=algorithms)
        self._referee = Referee(air, [settings.simulation.seed, stream], self.receiver)
        self._on_samples = on_samples

    @property
    def score(self) -> Score:
        return self._referee.score

    def frames(self, count: int) -> Iterator[tuple[Decision, Truth]]:
        """Run and score `count` frames."""
        air, receiver = self.air, self.receiver
        for _ in range(count):
            end = receiver.position + receiver.layout.frame_samples
            watched = 0  # samples of the data
            while receiver.position < end:
                wanted = receiver.wanted_samples
                if air.steady and self._on_samples is None:
                    left = _WATCHED_TILES * receiver.tile_samples - watched
                    if receiver.section == Section.GUARD or left <= 0:
                        air.skip(receiver.pass_over())
                        continue
                    if receiver.section == Section.DATA:
                        wanted = min(wanted, left)
                samples = air.read(wanted).samples
                watched += len(samples) if receiver.section == Section.DATA else 0
                if self._on_samples is not None:
                    self._on_samples(samples)
                receiver.feed(samples)
            yield self._referee.last_decision, air.truth

    def decision(self, decision: Decision) -> None:
        self._referee.decision(decision)
        couple(self.air, self.receiver, decision)

    def beam(self, beam: Beam) -> None:
        self._referee.beam(beam)

    def onset(self, onset: Onset) -> None:
        self.air.obey_onset(onset)

    def frame_end(self) -> None:
        self._referee.finish()


def load_kernels(settings: Settings) -> None:
    """Compile in this process, once, and not in each worker."""
    air = Air(settings)
    warm_up(settings, air.scenario.layout, air.read(1).samples.dtype)
