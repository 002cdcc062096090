"""Following a run: from its socket, through the controller, to a radio or to nowhere."""

import logging
import os
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import zmq

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_MESSAGE_BYTES
from sdr_cr.messages import Onset
from sdr_cr.notices import Warnings
from sdr_cr.transmitter.burst import REASONS, Burst, Silence
from sdr_cr.transmitter.controller import CLOCK_STEP_S, TransmitController
from sdr_cr.transmitter.radio import SoapyTransmitter
from sdr_cr.wire import codec
from sdr_cr.wire.security import Socket, connect

_log = logging.getLogger(__name__)

_QUIET_S = 2.0  # a run sends its status four times a second
# Onsets come first, so that no decision is heard before they can be. A beam gives the radios'
# latency, and a status is a sign of life between long frames.
_TOPICS = (b"onset ", b"beam ", b"decision ", b"status ")
_MAX_BACKLOG = 64  # messages read between two writes, and decisions kept until a burst ends
_ORDINARY_SILENCES = ("no_power", "no_payload")


class Answer(NamedTuple):
    """What was done about a decision."""

    answer: Burst | Silence
    sent: int  # samples


class Reaction(NamedTuple):
    """What was done about an onset."""

    onset: Onset
    reaction_s: float | None  # None: there was no burst to lower


class Inbox(Protocol):
    """A run's messages, in order and encoded as on its socket."""

    def wait(self, timeout_s: float) -> bool:
        """Return whether a message is there within `timeout_s`, which may be 0."""

    def take(self) -> bytes: ...


class _SocketInbox:
    def __init__(self, socket: Socket) -> None:
        self._socket = socket

    def wait(self, timeout_s: float) -> bool:
        if timeout_s:
            return bool(self._socket.poll(round(1e3 * timeout_s)))
        return bool(int(self._socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN)  # quicker than a poll

    def take(self) -> bytes:
        message, *more = self._socket.recv_multipart()
        # More than one part makes it malformed, under its own topic.
        return message.partition(b" ")[0] + b" " if more else message


def follow(
    endpoint: str,
    keys: str | os.PathLike[str] | None,
    controller: TransmitController,
    radio: SoapyTransmitter | None,
) -> Iterator[Answer | Reaction]:
    """Obey each decision and onset, and then yield what was done."""
    warnings = Warnings(_log)
    follower = Follower(controller, radio, warnings)
    context: zmq.Context[Socket]
    with zmq.Context() as context:
        while True:
            # A new socket after each silence: libzmq notices no dead link, and gives up for good
            # on a peer that broke the protocol.
            with context.socket(zmq.SUB) as socket:
                socket.linger, socket.maxmsgsize = 0, MAX_MESSAGE_BYTES
                for topic in _TOPICS:
                    socket.subscribe(topic)
                connect(socket, endpoint, keys)
                yield from follower.listen(_SocketInbox(socket))
            warnings.warn(
                "Silent. Nothing comes from %s. Check that `sdr-cr run` publishes there, and that "
                "both use the same --keys or none.",
                endpoint,
            )


class Follower:
    """Takes messages to the controller, and its bursts to the radio. With none, it only plans."""

    def __init__(
        self, controller: TransmitController, radio: SoapyTransmitter | None, warnings: Warnings
    ) -> None:
        self._controller, self._radio, self._warnings = controller, radio, warnings
        self._decisions: deque[bytes] = deque(maxlen=_MAX_BACKLOG)
        self._events: deque[Answer | Reaction] = deque()
        self._planned: Burst | None = None  # a dry run's latest burst
        self._unix_minus_monotonic_s = _unix_minus_monotonic_s()

    def listen(self, inbox: Inbox) -> Iterator[Answer | Reaction]:
        """Follow the run until it has said nothing for a while."""
        while self._decisions or inbox.wait(_QUIET_S):
            if self._decisions:
                self._decide(self._decisions.popleft(), inbox)
                if self._radio is not None and not self._decisions:
                    self._radio.read_clock()
            else:
                self._read(inbox.take())
            while self._events:
                yield self._events.popleft()
        self._finish_planned()

    def _watch(self, inbox: Inbox) -> None:
        """Read what has come, without waiting."""
        for _ in range(_MAX_BACKLOG):
            if not inbox.wait(0):
                return
            self._read(inbox.take())

    def _read(self, message: bytes) -> None:
        """Obey an onset at once. A decision waits until the radio is free."""
        if message.startswith(b"decision "):
            self._decisions.append(message)
        elif (onset := _as_onset(message)) is not None:
            self._advance_planned()
            self._events.append(Reaction(onset, self._controller.obey(onset, time.time())))
        elif not message.startswith(b"status "):
            self._controller.receive(message, time.time())

    def _decide(self, message: bytes, inbox: Inbox) -> None:
        self._finish_planned()
        self._note_clock_step()
        now = (time.time(), None) if self._radio is None else self._radio.now()
        answer = self._controller.receive(message, *now)
        if isinstance(answer, Burst):
            if self._radio is None:
                self._planned, sent = answer, answer.sample_count
            else:
                sent = self._radio.send(answer, lambda: self._watch(inbox))
            if sent:
                self._events.append(Answer(answer, sent))
                return
            silenced = answer._progress.audible(answer.sample_count) == 0
            answer = Silence("no_power" if silenced else "stale", answer.frame)
        if answer is not None:
            if answer.reason not in _ORDINARY_SILENCES:
                self._warnings.warn(f"Silent. {REASONS[answer.reason]}.")
            self._events.append(Answer(answer, 0))

    def _advance_planned(self) -> None:
        """Count the samples of a dry run's burst that are due as sent."""
        if (burst := self._planned) is not None and (grant := self._controller._grant) is not None:
            due = int((time.time() - burst.start_unix_s) * grant.decision.rate_hz)
            burst._progress.taken = min(max(due, burst._progress.taken), burst.sample_count)

    def _finish_planned(self) -> None:
        """Count a dry run's burst as sent, so that a feeder hears what would have been."""
        if (burst := self._planned) is not None:
            burst._progress.taken = burst.sample_count
            burst._progress.finished, self._planned = True, None

    def _note_clock_step(self) -> None:
        offset_s = _unix_minus_monotonic_s()
        if abs(step_s := offset_s - self._unix_minus_monotonic_s) > CLOCK_STEP_S:
            self._controller._clock_stepped(step_s)
        self._unix_minus_monotonic_s = offset_s


def _as_onset(message: bytes) -> Onset | None:
    try:
        decoded = codec.decode(message) if message.startswith(b"onset ") else None
    except InputError:
        return None
    return decoded if isinstance(decoded, Onset) else None


def _unix_minus_monotonic_s() -> float:
    """A pause between two readings only lowers their difference, so the largest is the truest."""
    return max(time.time() - time.monotonic() for _ in range(3))
