"""SigMF's ``captures``: where each segment starts, and what happened before it."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from sdr_cr.errors import InputError
from sdr_cr.sources.files.recording import CLOCK_SLACK_S, Event, Start
from sdr_cr.sources.files.sigmf_json import MAX_INDEX, Document, Fields

# Two timestamps that disagree with the samples between them by more than the slack make a gap.
_CLOCK_SLACK_WITH_INDEX_S = 1.0  # a sample counter is better evidence than the host's clock
_CLOCK_DRIFT = 1e-4
_OWN_RATE = "sdrangel:sample_rate"  # SDRangel gives each capture one, and may change it


@dataclass(frozen=True, slots=True)
class Segment:
    start: int  # among the stored samples
    header_bytes: int
    event: Event
    time_ns: int | None = None


@dataclass(frozen=True)
class Timeline:
    segments: list[Segment]  # in order, with distinct starts, the first at 0
    frequency_hz: float | None  # of the first
    relative: bool  # the captures count from the start of the file, in spite of core:offset
    rate_hz: float | None
    start: Start
    rate_change: int | None  # the stored sample from which the rate is another


def read_timeline(document: Document, header: Fields) -> Timeline:
    captures = sorted(document.objects("captures"), key=_start)
    starts = [capture.index("sample_start") for capture in captures]
    if len(starts) > 1 and None in starts[1:]:
        raise InputError(f"{document.name}: captures lack core:sample_start. Give each its own.")
    offset = header.index("offset") or 0
    relative = bool(captures) and _start(captures[0]) < offset
    first = captures[0] if captures else Fields({}, document.name)
    rate_hz = first.number(_OWN_RATE) or header.number("sample_rate")
    history = _History(rate_hz)
    rate_change = None
    segments = [Segment(0, 0, Event())]
    frequency_hz = None
    for capture in captures:
        start = _start(capture) - (0 if relative else offset)
        if rate_change is None and (capture.number(_OWN_RATE) or rate_hz) != rate_hz:
            rate_change = start
        event = history.advance(capture)
        header_bytes = capture.index("header_bytes") or 0
        if start == segments[-1].start:  # the one before it holds no samples
            empty = segments.pop()
            header_bytes += empty.header_bytes
            lost, *flags = zip(empty.event, event, strict=True)
            event = Event(sum(lost), *map(any, flags))
        if start == 0 or capture is captures[0]:
            event, frequency_hz = Event(), history.frequency_hz
        segments.append(Segment(start, header_bytes, event, _time_ns(capture)))
    if history.lost >= MAX_INDEX:
        raise InputError(f"{document.name}: core:global_index jumps absurdly far. Correct it.")
    before = _start(first) - (0 if relative or not captures else offset)
    beginning = _beginning(first, before, offset, rate_hz)
    return Timeline(segments, frequency_hz, relative, rate_hz, beginning, rate_change)


def _beginning(first: Fields, before: int, offset: int, rate_hz: float | None) -> Start:
    """Return the start of a recording that stores `before` samples ahead of its first capture."""
    time_ns, index = _time_ns(first), first.index("global_index")
    if time_ns is not None and before and (rate_hz or 0) >= 1:
        time_ns -= round(before * 1e9 / (rate_hz or 1))
    return Start(time_ns, offset if index is None else index - before)


def _time_ns(capture: Fields) -> int | None:
    """Return the Unix time, if it is in ISO form. `datetime` keeps only six decimals of it."""
    text = capture.text("datetime").upper()
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    whole_s = int(time.replace(microsecond=0, tzinfo=time.tzinfo or UTC).timestamp())
    decimals = re.search(r"[.,]([0-9]{1,9})", text)
    return whole_s * 10**9 + (int(decimals[1].ljust(9, "0")) if decimals else 0)


def _start(capture: Fields) -> int:
    return capture.index("sample_start") or 0


class _History:
    """What earlier captures said, to hold each new one against."""

    def __init__(self, rate_hz: float | None) -> None:
        self.frequency_hz: float | None = None
        self.lost = 0
        self._rate_hz = rate_hz if rate_hz and rate_hz > 0 else None
        self._lead: int | None = None  # of the global index over the stored one
        self._stamp: tuple[int, int] | None = None  # a time in ns, and its index in the stream

    def advance(self, capture: Fields) -> Event:
        start, global_index = _start(capture), capture.index("global_index")
        lead = (self._lead or 0) if global_index is None else global_index - start
        jump = 0 if self._lead is None else lead - self._lead
        self._lead = lead
        self.lost += max(jump, 0)
        slack_s = CLOCK_SLACK_S if global_index is None else _CLOCK_SLACK_WITH_INDEX_S
        on_time = self._on_time(capture, start + self.lost, slack_s)
        before_hz, now_hz = self.frequency_hz, capture.number("frequency")
        self.frequency_hz = before_hz if now_hz is None else now_hz
        return Event(
            lost_samples=max(jump, 0),
            gap=jump < 0 or not on_time or capture.flag("sdr_cr:gap"),
            retuned=before_hz not in (None, self.frequency_hz) or capture.flag("sdr_cr:retuned"),
            reopened=capture.flag("sdr_cr:reopened"),
        )

    def _on_time(self, capture: Fields, index: int, slack_s: float) -> bool:
        if (time_ns := _time_ns(capture)) is None:  # one in a local form may follow a pause
            return not capture.text("datetime") or capture.index("global_index") is not None
        before, self._stamp = self._stamp, (time_ns, index)
        if before is None:
            return True
        if self._rate_hz is None:
            return capture.index("global_index") is not None
        expected_s = (index - before[1]) / self._rate_hz
        error_s = abs((time_ns - before[0]) / 1e9 - expected_s)
        return error_s <= slack_s + 1 / self._rate_hz + _CLOCK_DRIFT * expected_s
