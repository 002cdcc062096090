"""The live view in a terminal, and a line now and then where there is no terminal."""

import logging
import sys
from collections import deque
from types import TracebackType
from typing import TYPE_CHECKING, Self

from sdr_cr.messages import Beam, Decision, Status
from sdr_cr.views.channels import ChannelUse
from sdr_cr.views.summary import Rows, source_line, status_rows
from sdr_cr.views.units import duration, printable

if TYPE_CHECKING:
    from rich.console import RenderableType

_MARKS = {"idle": ("_", "green"), "busy": ("#", "red"), "unknown": ("?", "yellow")}
_PLAIN_PERIOD_S = 5.0
_SHOWN_BURSTS, _SHOWN_CHANNELS = 3, 8


class TerminalView:
    """`frame` only remembers, on the stream's thread; `status` draws, on the heartbeat's."""

    def __init__(self, *, live: bool) -> None:
        self._recent: deque[Decision] = deque(maxlen=200)
        self._bursts: list[list[float]] = []  # the first few, as start and end in seconds
        self._burst_count = 0
        self._channel_use = ChannelUse()
        self._next_plain_s = _PLAIN_PERIOD_S
        self._live = None
        self._wanted = live
        if live and sys.stderr.isatty():
            from rich.console import Console
            from rich.live import Live

            self._live = Live(
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )

    def __enter__(self) -> Self:
        if self._live is not None:
            self._live.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._live is not None:
            self._live.stop()

    def frame(self, decision: Decision, beam: Beam | None) -> None:
        if decision.occupancy == "busy":
            start_s = decision.start_sample / decision.rate_hz
            if not self._recent or self._recent[-1].occupancy != "busy":
                self._burst_count += 1
                if self._burst_count <= _SHOWN_BURSTS:
                    self._bursts.append([start_s, start_s])
            if self._burst_count <= _SHOWN_BURSTS:
                self._bursts[-1][1] = start_s + decision.frame_samples / decision.rate_hz
        self._recent.append(decision)
        self._channel_use.add(decision)

    def findings(self, status: Status) -> Rows:
        """Return what the closing summary says of the band itself."""
        rows = []
        if self._recent and (noise_dbfs := self._recent[-1].noise_dbfs) is not None:
            origin = status.run.noise_reference.replace("none", "learned")
            noise_dbm = self._recent[-1].noise_dbm
            in_dbm = "" if noise_dbm is None else f", {noise_dbm:.1f} dBm"
            rows.append(("noise", f"{noise_dbfs:.1f} dBFS{in_dbm} ({origin})"))
        if self._bursts:
            spans = ", ".join(f"{start:.4g}-{end:.4g}" for start, end in self._bursts)
            more = ", ..." * (self._burst_count > _SHOWN_BURSTS)
            plural = "es" * (self._burst_count > 1)
            rows.append(("busy", f"{self._burst_count:,} stretch{plural}: {spans} s{more}"))
        channels = self._channel_use.channels()
        lines = [x.line(status.run.frequency_hz, _SHOWN_BURSTS) for x in channels[:_SHOWN_CHANNELS]]
        if len(channels) > _SHOWN_CHANNELS:
            lines.append(f"and {len(channels) - _SHOWN_CHANNELS} more, which `sdr-cr report` lists")
        return rows + [("" if index else "in use", line) for index, line in enumerate(lines)]

    def status(self, status: Status) -> None:
        if self._live is not None:
            self._live.update(self._draw(status, self._live.console.width), refresh=True)
        elif self._wanted and status.timing.elapsed_s >= self._next_plain_s:
            self._next_plain_s += _PLAIN_PERIOD_S
            frames = status_rows(status)[0][1]
            logging.getLogger(__name__).info("%s, frames %s", _progress(status), frames)

    def _draw(self, status: Status, width: int) -> "RenderableType":
        from rich.text import Text

        room = max(width - 10, 10)
        recent = list(self._recent.copy())[-room:]
        text = Text(no_wrap=True, overflow="ellipsis")

        def row(label: str, content: str = "") -> None:
            text.append(f"\n{label:<9}", "dim")
            text.append(content)

        text.append("sdr-cr   ", "bold")
        text.append(f"{source_line(status)}: {printable(status.run.source)}")
        if total := status.run.total_samples:
            filled = round(30 * min(status.counts.samples / total, 1))
            row("progress", f"[{'=' * filled:<30}] {_progress(status)}")
        else:
            row("progress", _progress(status))
        row("band")
        for decision in recent:
            text.append(*_MARKS[decision.occupancy])
        row("", "_ idle   # busy   ? unknown   (one mark a frame, newest last)")
        if recent:
            row("now", _levels(recent[-1]))
        for label, content in status_rows(status):
            row(label, content)
        if status.counts.flags:
            row("flags", ", ".join(f"{k} x {v:,}" for k, v in sorted(status.counts.flags.items())))
        return text


def _progress(status: Status) -> str:
    total = status.run.total_samples
    share = f"{100 * status.counts.samples / total:.0f} % after " if total else ""
    state = {"waiting": " (waiting)", "no_data": " (NO DATA from the source)"}.get(status.state, "")
    return f"{share}{duration(round(status.timing.elapsed_s) or 1)}{state}"


def _levels(decision: Decision) -> str:
    levels = (("energy", decision.energy_dbfs), ("threshold", decision.threshold_dbfs))
    known = [f"{name} {level:.1f} dBFS" for name, level in levels if level is not None]
    power = "off" if decision.power_dbm is None else f"{decision.power_dbm:.1f} dBm"
    return ", ".join([*known, f"power {power}"])
