"""The real receiver in closed loop with simulated air."""

from collections.abc import Callable, Iterator
from functools import partial

from sdr_cr.arrays import Samples
from sdr_cr.config import Settings
from sdr_cr.messages import Beam, Decision
from sdr_cr.receiver.frames import FrameReceiver
from sdr_cr.receiver.references import pinned_reference
from sdr_cr.receiver.warm_up import warm_up
from sdr_cr.simulation import parallel
from sdr_cr.simulation.air import Air, Truth
from sdr_cr.simulation.score import Referee, Score

_STREAM_FRAMES = 2500


def couple(air: Air, receiver: FrameReceiver, decision: Decision) -> None:
    """Pass a decision to the secondary. With no pilot, `h_ss` is given, as in the paper."""
    air.obey(decision)
    if not decision.pilot_samples and not receiver.layout.listen:
        receiver.combiner.known_channel = air.direct_channel()


class ClosedLoop:
    """One receiver and its air. Each `stream` of one seed is an independent run.

    Guards and data are not synthesised unless `on_samples` is there to read them.
    """

    def __init__(
        self,
        settings: Settings,
        stream: int = 0,
        on_samples: Callable[[Samples], None] | None = None,
    ) -> None:
        self.air = air = Air(settings, stream)
        reference = pinned_reference(settings, air.info.channels)
        if reference is None and not settings.sensing.learn_noise:
            reference = air.noise_reference()
        self.receiver = FrameReceiver(settings, reference, self)
        self._referee = Referee(air, [settings.simulation.seed, stream])
        self._on_samples = on_samples

    @property
    def score(self) -> Score:
        return self._referee.score

    def frames(self, count: int) -> Iterator[tuple[Decision, Truth]]:
        """Run and score `count` frames."""
        air, receiver = self.air, self.receiver
        for _ in range(count):
            end = receiver.position + receiver.layout.frame_samples
            while receiver.position < end:
                if self._on_samples is None and (unread := receiver.pass_over()):
                    air.skip(unread)
                    continue
                samples = air.read(receiver.wanted_samples).samples
                if self._on_samples is not None:
                    self._on_samples(samples)
                receiver.feed(samples)
            yield self._referee.last_decision, air.truth

    def decision(self, decision: Decision) -> None:
        self._referee.decision(decision)
        couple(self.air, self.receiver, decision)

    def beam(self, beam: Beam) -> None:
        self._referee.beam(beam)

    def frame_end(self) -> None:
        pass


def score_stream(settings: Settings, stream: int, frames: int) -> Score:
    loop = ClosedLoop(settings, stream)
    for _ in loop.frames(frames):
        parallel.step()
    return loop.score


def simulate(settings: Settings, frames: int, progress: Callable[[int], None]) -> Score:
    """Score `frames` frames, as runs of a fixed length, so that the cores do not change them."""
    starts = range(0, frames, _STREAM_FRAMES)
    pieces = [
        partial(score_stream, settings, stream, min(_STREAM_FRAMES, frames - start))
        for stream, start in enumerate(starts)
    ]
    load_kernels(settings)
    total = Score()
    for score in parallel.run_all(pieces, progress):
        total.merge(score)
    return total


def load_kernels(settings: Settings) -> None:
    """Compile in this process, once, and not in each worker."""
    air = Air(settings)
    warm_up(settings, air.scenario.layout, air.read(1).samples.dtype)
