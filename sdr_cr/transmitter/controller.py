"""The rules that turn a decision into a burst. No sockets, radios or clocks here."""

import logging
import math
from functools import lru_cache

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from sdr_cr.config import Settings
from sdr_cr.dsp.shaping import Part
from sdr_cr.errors import InputError
from sdr_cr.frame import builtin_pilot, load_pilot
from sdr_cr.limits import MAX_FRAME_SAMPLES, MAX_MESSAGE_BYTES, MAX_PILOT_SAMPLES
from sdr_cr.messages import SCHEMA, Beam, Decision, Onset
from sdr_cr.transmitter.burst import Burst, Progress, Samples, Silence
from sdr_cr.transmitter.feed import Fed, Feed
from sdr_cr.transmitter.loop_delay import LoopDelay
from sdr_cr.transmitter.payload import Payload
from sdr_cr.transmitter.reaction import Grant, Promise
from sdr_cr.transmitter.shaping import Shaped, payload_part, powers_well_formed
from sdr_cr.wire import codec

_log = logging.getLogger(__name__)

_RATE_TOLERANCE = 1e-6
_FREQUENCY_TOLERANCE = 0.05  # of the sample rate
_RESTART_QUIET_S = 1.0
_MIN_CLOCK_TOLERANCE_S = 1e-4
_MAX_DEVICE_TIME_NS = 2**63 - 2**60  # leaves room for a frame
_MAX_INDEX = 2**63
CLOCK_STEP_S = 0.01  # time daemons slew a smaller error away; they step only a larger one

_builtin_pilot = lru_cache(maxsize=2)(builtin_pilot)


class TransmitController:
    """Answers each decision with a `Burst` for its own frame, or with `Silence`.

    It obeys one run: the first that gives a timely decision. `payload` is a row of samples, sent
    round and round at unit mean power, or a `Feed`; the default is a test signal. If
    `source.rate_hz` and `source.frequency_hz` are set, a run that has others is not obeyed.

    A power that counts on a quick reaction to onsets is used only while this controller keeps the
    promise in its own `transmitter.reaction_s`. Otherwise it is held to the underlay power.

    With `band.subbands` in its own settings, it shapes each burst to the power that each sub-band
    allows. Without, it keeps to `power_scale`, which is the least of them.
    """

    def __init__(
        self, settings: Settings | None = None, payload: ArrayLike | Feed | None = None
    ) -> None:
        self._settings = settings = settings or Settings()
        self._payload = payload if isinstance(payload, Feed) else Payload(payload)
        self._white_payload = payload is None
        self._pilot = None if settings.pilot.file is None else load_pilot(settings.pilot.file)
        self._peak_amplitude = 10 ** (-settings.transmitter.backoff_db / 20)
        peak = 1.0 if self._pilot is None else np.abs(self._pilot).max()
        if isinstance(self._payload, Payload):
            peak = max(peak, self._payload.peak)
        if peak * self._peak_amplitude > 1 + 1e-6:
            raise InputError(
                "The pilot or payload would clip, and spread outside the band. Raise "
                f"transmitter.backoff_db to {math.ceil(200 * math.log10(peak)) / 10:g} or more."
            )
        self._delay = LoopDelay(settings)
        self._promise = Promise(settings.transmitter, self._delay)
        self._last: Decision | None = None  # of the run that is obeyed
        self._grant: Grant | None = None  # the latest burst
        self._early_onset: Onset | None = None  # one that overtook its frame's decision
        self._last_now_s = self._last_heard_s = self._busy_until_s = -math.inf
        self._payload_sent = 0

    def receive(
        self, message: bytes, now_unix_s: float, device_now_ns: int | None = None
    ) -> Burst | Silence | None:
        """As `decide`, for a message as it comes off the socket; `None` if it is no decision.

        An onset is passed to `obey`.
        """
        try:
            decoded = codec.decode(message[:MAX_MESSAGE_BYTES])
        except InputError:
            if message.startswith(b"onset "):
                self._cut_in_doubt()
            return Silence("malformed")
        if isinstance(decoded, Decision):
            return self.decide(decoded, now_unix_s, device_now_ns)
        if isinstance(decoded, Onset):
            self.obey(decoded, now_unix_s)
        elif isinstance(decoded, Beam) and (grant := self._grant) and grant.is_for(decoded):
            self._delay.note(decoded, grant.decision, grant.start)
        return None

    def decide(
        self, decision: Decision, now_unix_s: float, device_now_ns: int | None = None
    ) -> Burst | Silence:
        """Return what to send. `device_now_ns` is the radio's clock, read before `now_unix_s`."""
        if now_unix_s < self._last_now_s - CLOCK_STEP_S:
            self._clock_stepped(now_unix_s - self._last_now_s)
        self._last_now_s = now_unix_s
        if not _well_formed(decision):
            return Silence("malformed", decision.frame)
        decision = self._as_obeyed(decision)
        if reason := self._refusal(decision, now_unix_s):
            return Silence(reason, decision.frame)
        if self._last is not None and self._last.run_id == decision.run_id:
            self._last, self._last_heard_s = decision, now_unix_s
        age_s = self._age_s(decision, now_unix_s, device_now_ns)
        if isinstance(age_s, str):
            return Silence(age_s, decision.frame)
        self._last, self._last_heard_s = decision, now_unix_s
        if isinstance(self._payload, Feed):
            self._payload._begin_frame(self._next_room(decision))
        power_scale = self._promise.allowed_power(decision, self._grant)
        onset = self._early_onset
        if onset is not None and (onset.run_id, onset.frame) == (decision.run_id, decision.frame):
            power_scale = min(power_scale, onset.onset_power_scale)
        if power_scale == 0:
            return Silence("no_power", decision.frame)
        return self._burst(decision, power_scale, age_s, now_unix_s, device_now_ns)

    def obey(self, onset: Onset, now_unix_s: float) -> float | None:
        """Lower the rest of the burst in the onset's frame, in place.

        Return the reaction time in seconds, or `None` if there was no burst to react with. It runs
        from the onset's `quiet_sample` until the samples that were already taken have been sent.
        """
        last, grant = self._last, self._grant
        if last is None or onset.run_id != last.run_id:
            return None
        if not _onset_well_formed(onset, last):
            self._cut_in_doubt()
            return None
        if grant is None or not grant.is_for(onset):
            if onset.frame > last.frame:
                self._early_onset = onset
            self._promise.note_unanswered(onset, grant)
            return None
        grant.burst._lower(onset.onset_power_scale)
        return self._promise.measure(onset, grant, now_unix_s)

    def _as_obeyed(self, decision: Decision) -> Decision:
        """Return the decision with `power_scale` as the most that this transmitter may send at.

        For a shaped burst that is the strongest sub-band's, and whatever lowers it caps them all.
        """
        if (allowed := decision.subband_power_scale) is None:
            return decision
        if self._settings.band.subbands == 1:
            return replace(decision, subband_power_scale=None)
        return replace(decision, power_scale=max(allowed), subband_power_scale=list(allowed))

    def _cut_in_doubt(self) -> None:
        """Take an onset that cannot be read for the worst that it could have said."""
        if self._grant is not None:
            self._grant.burst._lower(0.0)
        self._promise.note_malformed()

    def _clock_stepped(self, step_s: float) -> None:
        """Carry the times that are remembered over to the host's new clock."""
        self._last_now_s += step_s
        self._last_heard_s += step_s
        # A step that was inferred from two calls is short by the time between them. That makes
        # the last burst seem to end later than it does, which can cost one more burst.
        self._busy_until_s += step_s
        _log.warning(
            "The host's clock stepped %s by %.3f s. Bursts go on once the run's clock agrees.",
            "back" if step_s < 0 else "forward",
            abs(step_s),
        )

    def _next_room(self, decision: Decision) -> int:
        """Return how many samples of payload a prompt burst will hold in the next frame."""
        start = max(decision.next_sensing_samples, 0) + decision.guard_samples
        return max(self._window(decision).stop - start - decision.pilot_samples, 0)

    def _other_band(self, decision: Decision) -> bool:
        ours_hz, theirs_hz = self._settings.source.frequency_hz, decision.timing.frequency_hz
        if ours_hz is None or theirs_hz is None:
            return False
        return not abs(theirs_hz - ours_hz) <= _FREQUENCY_TOLERANCE * decision.rate_hz

    def _refusal(self, decision: Decision, now_unix_s: float) -> str | None:
        if (last := self._last) is not None:
            if last.run_id != decision.run_id:
                ended = now_unix_s > max(self._last_heard_s, self._busy_until_s) + max(
                    _RESTART_QUIET_S, 2 * last.frame_samples / last.rate_hz
                )
                if not (ended and self._settings.transmitter.follow_restarts):
                    return "foreign"
            elif decision.sequence <= last.sequence or decision.frame <= last.frame:
                return "repeated"
        rate_hz = self._settings.source.rate_hz or decision.rate_hz
        if (
            self._other_band(decision)
            or not math.isclose(rate_hz, decision.rate_hz, rel_tol=_RATE_TOLERANCE)
            or (self._pilot is not None and decision.pilot_samples not in (0, len(self._pilot)))
        ):
            return "mismatch"
        if decision.power_scale and len(self._window(decision)) <= decision.pilot_samples:
            return "no_room"
        return None

    def _window(self, decision: Decision) -> range:
        """Return the samples of its frame that a prompt burst fills."""
        early = self._delay.margin_samples(decision.rate_hz)
        return range(
            decision.sensing_samples + decision.guard_samples, decision.frame_samples - early
        )

    def _age_s(
        self, decision: Decision, now_unix_s: float, device_now_ns: int | None
    ) -> float | str:
        """Return how long ago the frame began, or the reason to keep silent."""
        timing, transmitter = decision.timing, self._settings.transmitter
        if timing.frame_start_unix_s is None or (
            transmitter.shared_clock and timing.device_time_ns is None
        ):
            return "untimed"
        # No decision can come before its window has ended. A clock that says so is behind, and
        # would carry the burst over into the next window.
        sensing_s = decision.sensing_samples / decision.rate_hz
        tolerance_s = max(transmitter.margin_s / 2, _MIN_CLOCK_TOLERANCE_S)
        frame_s = decision.frame_samples / decision.rate_hz
        age_s, least_s = now_unix_s - timing.frame_start_unix_s, sensing_s - tolerance_s
        if age_s < frame_s and transmitter.shared_clock and device_now_ns is not None:
            # The host's estimate of the start is never early, so it bounds the age too.
            least_s = max(sensing_s - _MIN_CLOCK_TOLERANCE_S, age_s - tolerance_s)
            age_s = (device_now_ns - (timing.device_time_ns or 0)) / 1e9
        if age_s < least_s:
            return "clock"
        return age_s if age_s < frame_s else "stale"

    def _burst(
        self,
        decision: Decision,
        power_scale: float,
        age_s: float,
        now_unix_s: float,
        device_now_ns: int | None,
    ) -> Burst | Silence:
        settings, rate_hz = self._settings, decision.rate_hz
        transmitter, frame_start_s = settings.transmitter, now_unix_s - age_s
        window = self._window(decision)
        ready_s = max(age_s + transmitter.lead_s, self._busy_until_s - frame_start_s)
        start, stop = max(window.start, math.ceil(ready_s * rate_hz)), window.stop
        count = math.floor((stop - start) * min((settings.source.rate_hz or rate_hz) / rate_hz, 1))
        if count <= decision.pilot_samples:
            return Silence("stale", decision.frame)

        device_time_ns = None
        if transmitter.shared_clock:
            device_time_ns = (decision.timing.device_time_ns or 0) + round(start * 1e9 / rate_hz)
        elif device_now_ns is not None:
            device_time_ns = device_now_ns + round((start / rate_hz - age_s) * 1e9)
        pilot = _builtin_pilot(decision.pilot_samples) if self._pilot is None else self._pilot
        pilot = pilot[: decision.pilot_samples]
        amplitude = self._peak_amplitude * math.sqrt(power_scale)
        room, progress = count - len(pilot), Progress()
        payload: Samples
        if isinstance(self._payload, Feed):
            fed = self._payload._take(decision.frame, room, amplitude, len(pilot), progress)
            if fed is None:
                return Silence("no_payload", decision.frame)
            payload, first, gain = fed, 0, fed.gain
            count = len(pilot) + min(room, len(fed.samples))
        else:
            payload, first = self._payload, self._payload_sent
            self._payload_sent += room
            # A loud stretch of the payload must not take this frame over its power.
            gain = 1 / math.sqrt(max(self._payload.mean_power(first, room), 1.0))
        if decision.subband_power_scale is not None:
            parts = (
                Part.of(pilot, white=self._pilot is None),
                payload_part(payload, first, count - len(pilot), gain, white=self._white_payload),
            )
            allowed = [min(power, power_scale) for power in decision.subband_power_scale]
            amplitude = self._peak_amplitude
            payload = Shaped(
                allowed, parts, amplitude, payload if isinstance(payload, Fed) else None
            )
            pilot, first, gain = pilot[:0], 0, 1.0  # the shaped samples hold all of these
        self._busy_until_s = frame_start_s + stop / rate_hz
        burst = Burst(
            frame=decision.frame,
            power_scale=power_scale,
            sample_count=count,
            start_unix_s=frame_start_s + start / rate_hz,
            end_unix_s=self._busy_until_s,
            device_time_ns=device_time_ns,
            _pilot=pilot * np.float32(amplitude),
            _payload=payload,
            _payload_start=first,
            _payload_amplitude=amplitude * gain,
            _progress=progress,
        )
        self._grant = Grant(decision, burst, start)
        self._promise.note_burst(self._grant)
        return burst


def _onset_well_formed(onset: Onset, decision: Decision) -> bool:
    """Whether an onset could have come from the run that made `decision`."""
    return (
        onset.schema == SCHEMA
        and 0 <= onset.onset_power_scale <= 1
        and 0 <= onset.sequence < _MAX_INDEX
        and 0 <= onset.quiet_sample <= onset.onset_sample < _MAX_INDEX
        and 0 <= onset.onset_sample - onset.start_sample <= decision.frame_samples
        and (onset.frame != decision.frame or onset.start_sample == decision.start_sample)
    )


def _well_formed(decision: Decision) -> bool:
    parts = decision.sensing_samples, decision.guard_samples, decision.pilot_samples
    timing = decision.timing
    return (
        decision.schema == SCHEMA
        and 0 <= decision.power_scale <= 1
        and powers_well_formed(decision)
        and (decision.reaction_s is None or _reaction_well_formed(decision))
        and 1 <= decision.rate_hz <= 1e11
        and min(decision.frame, decision.sequence, *parts) >= 0
        and sum(parts) <= decision.frame_samples <= MAX_FRAME_SAMPLES
        and decision.pilot_samples <= MAX_PILOT_SAMPLES
        and math.isfinite(timing.frame_start_unix_s or 0)
        and abs(timing.device_time_ns or 0) < _MAX_DEVICE_TIME_NS
    )


def _reaction_well_formed(decision: Decision) -> bool:
    underlay = decision.underlay_power_scale
    return 0 < (decision.reaction_s or 0) < math.inf and underlay is not None and 0 <= underlay <= 1
