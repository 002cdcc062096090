"""All that steers a run apart from its samples: requests, and plans that came late.

Each is noted with the moment at which it took effect. A recording keeps these entries, and its
replay follows them, so that it comes to the same decisions as the live run.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import msgspec

from sdr_cr.config import Settings
from sdr_cr.receiver.ledger.state import KeptAccount
from sdr_cr.receiver.requests import Change, Request, Requests

Stage = Literal["decision", "beam"]


class Entry(msgspec.Struct, omit_defaults=True):
    """A request and the message that first obeyed it, a change in a plan's lateness, or the
    accounts that the run began with."""

    frame: int
    before: Stage = "decision"
    request: dict[str, Any] | None = None
    plan_late: bool | None = None
    band: int = 0  # whose plan
    accounts: list[KeptAccount] | None = None


class Journal:
    """`script` holds the entries of a recorded run, in order."""

    def __init__(self, settings: Settings, script: Iterable[Entry] = ()) -> None:
        self.listeners: list[Callable[[Entry], None]] = []  # told of each new entry
        self._mail: deque[Request] = deque()
        entries = list(script)
        self.accounts = next((entry.accounts for entry in entries if entry.accounts), [])
        self._requests = deque(entry for entry in entries if entry.request is not None)
        self._lateness = deque(entry for entry in entries if entry.plan_late is not None)
        self._replayer = Requests(settings, self.post)
        self._was_late: dict[int, bool] = {}  # by band, in the recorded run
        self._is_late: dict[int, bool] = {}

    def post(self, request: Request) -> None:
        """Leave a request to be obeyed by the next message. Any thread may call this."""
        self._mail.append(request)

    def changes(self, frame: int, before: Stage) -> Iterator[Change]:
        """Yield what has been asked for since the last message."""
        while self._requests and _order(self._requests[0]) <= _order(Entry(frame, before)):
            self._replayer.apply(self._requests.popleft().request or {})
        while self._mail:
            request = self._mail.popleft()
            if request.content is not None:
                self._note(Entry(frame, before, request=request.content))
            yield from request.changes

    def plan_ready(self, band: int, frame: int, done: bool) -> bool:
        """Return whether a plan that is due may come into force, given whether it is `done`."""
        while self._lateness and self._lateness[0].frame <= frame:
            entry = self._lateness.popleft()
            self._was_late[entry.band] = bool(entry.plan_late)
        late = self._was_late.get(band, False) or not done
        if late != self._is_late.get(band, False):
            self._is_late[band] = late
            self._note(Entry(frame, plan_late=late, band=band))
        return not late

    def _note(self, entry: Entry) -> None:
        for listener in self.listeners:
            listener(entry)


def _order(entry: Entry) -> tuple[int, bool]:
    return entry.frame, entry.before == "beam"
