"""What became of a run's decisions and onsets, for a transmitter's closing words."""

from collections import Counter

from sdr_cr.transmitter.burst import Burst
from sdr_cr.transmitter.following import Answer, Reaction


class Outcomes:
    def __init__(self) -> None:
        self.bursts = self.onsets = 0
        self.silences: Counter[str] = Counter()
        self._slowest_s = 0.0

    @property
    def decisions(self) -> int:
        return self.bursts + self.silences.total()

    def add(self, event: Answer | Reaction) -> None:
        if isinstance(event, Reaction):
            if event.reaction_s is not None:
                self.onsets += 1
                self._slowest_s = max(self._slowest_s, event.reaction_s)
        elif isinstance(event.answer, Burst):
            self.bursts += 1
        else:
            self.silences[event.answer.reason] += 1

    def of_bursts(self, verb: str) -> str:
        reasons = "".join(f", {count} {reason}" for reason, count in self.silences.most_common())
        return f"{self.bursts} bursts {verb}; {self.silences.total()} silent{reasons}"

    def of_onsets(self) -> str:
        slowest_ms = 1e3 * self._slowest_s
        return f"{self.onsets} onsets obeyed; the slowest reaction took {slowest_ms:.2f} ms"
