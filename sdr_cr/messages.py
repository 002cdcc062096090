"""What a run tells the world: its four kinds of message, and the log record.

The version of all of them, the log included, is `SCHEMA`. Readers ignore fields that they do not
know. Outside `run_id` and `timing`, a decision or beam depends on the samples and settings alone.
"""

from typing import Any, Literal

import msgspec
from msgspec import field

SCHEMA = 1

Occupancy = Literal["idle", "busy", "unknown"]
State = Literal["waiting", "running", "no_data", "finished", "failed"]
Pair = tuple[float, float]

FLAGS = {
    "gap": "Samples were lost since the last decision (on a beam: in the pilot)",
    "clipped": "Samples reached full scale, in the window or (on a beam) in the pilot",
    "invalid": "NaN, infinite or absurdly large samples, or nothing but zeros",
    "dead_channel": "A sensed channel is silent, or far under its noise reference",
    "below_noise": "The level is far under the noise reference, or was just now",
    "coherent": "Under the threshold, but the channels are too alike to be noise",
    "narrowband": "A narrow signal stands out of the spectrum, though the energy is low",
    "unconfirmed": "The noise reference or the DC offset is in doubt, as after a restart",
    "uncalibrated": "There is no noise reference",
    "stale_calibration": "The calibration is old, or the radio was reopened since",
    "loss_unobservable": "This source cannot report lost samples",
    "infeasible": "The outage target cannot be met even in silence, so the power is 0",
    "paper_model": "The plan is the published one, which misses its outage target",
    "no_pilot": "No pilot was found",
    "overrun": "Bursts would reach the next window, so the power is at most the underlay power",
    "user_error": "A function of yours failed, so the power is at most the busy power",
    "audit": "This idle frame was kept silent on purpose, to look for a hidden primary",
    "blind": "The watch could not see a known sender under this frame's power",
    "primary_defers": "A primary waits while the secondary sends, so the power is held lower",
    "onsets_ignored": "The transmitter cuts its bursts late or never, and the power allows for it",
    "late": "The time budget was missed; a late beam is the cheap matched filter",
}


class RunInfo(msgspec.Struct, kw_only=True):
    """How a run was started: enough to repeat it."""

    started_unix_s: float
    command: list[str]
    source: str
    frequency_hz: float | None = None
    total_samples: int | None = None
    paced: bool
    noise_reference: str
    settings: dict[str, Any]
    versions: dict[str, str]


class Timing(msgspec.Struct, kw_only=True, omit_defaults=True):
    """What depends on the clock or on the occasion. Fields that do not apply are left out."""

    latency_s: float | None = None  # last sensing sample in, to the decision sent
    beam_latency_s: float | None = None  # last pilot sample in, to the beam sent
    frame_start_unix_s: float | None = None  # paced runs: the frame's first sample, host clock
    device_time_ns: int | None = None  # the same instant on the radio's clock, if it has one
    frequency_hz: float | None = None  # paced runs: the band that was sensed, if it is known
    run: RunInfo | None = None  # in a log's first record
    spectrum_dbfs: list[float] | None = None  # in some log records; as in `Status`


class Decision(msgspec.Struct, kw_only=True):
    """How hard the transmitter may send, from the end of the guard to the end of this frame."""

    schema: int
    run_id: str
    sequence: int
    frame: int
    start_sample: int
    rate_hz: float
    frame_samples: int
    sensing_samples: int
    guard_samples: int
    pilot_samples: int
    next_sensing_samples: int
    occupancy: Occupancy
    energy_dbfs: float | None
    threshold_dbfs: float | None
    noise_dbfs: float | None
    energy_dbm: float | None = None  # the same three at one input, if full scale is known in dBm
    threshold_dbm: float | None = None
    noise_dbm: float | None = None
    power_scale: float
    power_dbm: float | None  # null at power 0
    predicted_outage: float
    outage_target: float
    delivered_outage: float | None = None  # the worst sender's, by the ledger; null until one
    reaction_s: float | None = None  # if set, `power_scale` counts on an onset being obeyed by then
    underlay_power_scale: float | None = None  # meets the target even if the primary is always on
    # With sub-bands: one entry for each, from -rate/2 upward. `power_scale` is the least of them.
    subband_occupancy: list[Occupancy] | None = None
    subband_power_scale: list[float] | None = None
    flags: list[str]
    timing: Timing = field(default_factory=Timing)


class Beam(msgspec.Struct, kw_only=True):
    """The receive weights for this frame's data, applied as ``w^H x``."""

    schema: int
    run_id: str
    sequence: int
    frame: int
    start_sample: int
    weights: list[Pair] | None = None
    expected_rate: float | None = None  # bit/s/Hz over the whole frame, overhead included
    sinr_db: float | None = None
    eigenvalues_dbfs: list[float] | None = None  # of noise plus interference, largest first
    delay_samples: int | None = None
    carrier_offset_hz: float | None = None
    subband_weights: list[list[Pair]] | None = None  # with sub-bands: `weights` for each
    flags: list[str]
    timing: Timing = field(default_factory=Timing)


class Onset(msgspec.Struct, kw_only=True):
    """The primary has come on in this frame's data: lower the power for the rest of the frame."""

    schema: int
    run_id: str
    sequence: int
    frame: int
    start_sample: int  # of the frame
    onset_sample: int  # the stream index at which the primary was noticed
    quiet_sample: int  # the stream index up to which it was seen to be off
    onset_power_scale: float
    weights: list[Pair] | None = None  # which null it, for the data from `onset_sample` on
    timing: Timing = field(default_factory=Timing)


class Record(Decision, kw_only=True):
    """One line of a log: a frame's decision and beam, with their flags and timing joined."""

    weights: list[Pair] | None = None
    expected_rate: float | None = None
    sinr_db: float | None = None
    eigenvalues_dbfs: list[float] | None = None
    delay_samples: int | None = None
    carrier_offset_hz: float | None = None
    subband_weights: list[list[Pair]] | None = None  # with sub-bands: `weights` for each
    onset_sample: int | None = None
    onset_power_scale: float | None = None
    measured_sinr_db: float | None = None  # of the output: on the built-in payload, else the pilot
    bit_error_rate: float | None = None  # null unless the payload is the built-in one


class Plan(msgspec.Struct, kw_only=True, frozen=True):
    """A sensing time, a threshold and two powers, and what they deliver."""

    sensing_samples: int  # 0: no sensing, and every frame gets `power_busy`
    threshold: float | None  # energy: a multiple of the noise power; eigenvalue: largest over mean
    power_idle: float
    power_busy: float
    detection: float
    false_alarm: float
    outage: float
    rate: float
    feasible: bool = True  # if false, both powers are 0 and `outage` is the lowest possible
    peak_share: float = 1.0  # of the idle frames that get `power_idle`; the rest get `power_busy`


class Counts(msgspec.Struct, kw_only=True):
    """Totals since the run began."""

    frames: int = 0
    idle: int = 0
    busy: int = 0
    unknown: int = 0
    samples: int = 0
    lost_samples: int | None = 0  # null where loss cannot be seen or measured
    gaps: int = 0
    onsets: int = 0  # frames in which the primary came on after the window
    flags: dict[str, int] = {}  # frames that carried each flag
    mean_power_scale: float | None = None
    mean_rate: float | None = None  # over the frames that had weights
    mean_measured_sinr_db: float | None = None  # the mean of the frames' decibels
    bits: int = 0  # of the built-in payload, that were compared
    bit_errors: int = 0


class StatusTiming(msgspec.Struct, kw_only=True):
    """How well the run keeps up."""

    unix_s: float
    elapsed_s: float
    budget_s: float
    latency_p50_s: float | None = None
    latency_p99_s: float | None = None
    latency_max_s: float | None = None
    late_frames: int = 0
    dropped_frames: int = 0  # skipped to catch up
    realtime_margin: float | None = None  # signal time over processing time; under 1 is overload


class Glimpse(msgspec.Struct, kw_only=True):
    """One or several recent frames: the loudest of them, with their worst latency and all flags."""

    time_s: float  # of the stream
    occupancy: Occupancy
    energy_dbfs: float | None
    threshold_dbfs: float | None
    noise_dbfs: float | None
    power_scale: float
    sinr_db: float | None
    expected_rate: float | None
    latency_s: float | None
    flags: list[str]
    subband_occupancy: list[Occupancy] | None = None  # busy if it was in any of these frames
    subband_power_scale: list[float] | None = None  # the least in these frames
    measured_sinr_db: float | None = None  # of the output: on the built-in payload, else the pilot
    bit_error_rate: float | None = None  # null unless the payload is the built-in one


class Sender(msgspec.Struct, kw_only=True):
    """One account of the ledger: a primary, or several that cannot be told apart."""

    subband: int | None  # null with one band
    level_db: float  # over the noise, on one sensing antenna
    on_s: float  # its time on the air
    delivered_outage: float
    credit_s: float  # time in outage that is left to spend; negative for a debt
    seen_share: float  # the chance that the watch sees it under the idle power


class Status(msgspec.Struct, kw_only=True):
    """The heartbeat, four times a second and once at the end."""

    schema: int
    run_id: str
    sequence: int
    state: State
    run: RunInfo
    plan: Plan
    counts: Counts
    outage_target: float
    activity: float  # the primary's, as estimated
    delivered_outage: float | None = None  # as in `Decision`
    senders: list[Sender] = []
    glimpses: list[Glimpse] = []  # since the last status; at most 25
    weights: list[Pair] | None = None  # of the latest beam
    eigenvalues_dbfs: list[float] | None = None  # of the latest beam
    spectrum_dbfs: list[float] | None = None  # power per bin, -rate/2 to +rate/2, channel mean
    data_eigenvalues_dbfs: list[float] | None = None  # of the last data section's covariance
    output_dbfs: float | None = None  # of the last data section, after the beamformer
    array_response: list[Pair] | None = None  # channel gains from a valid phase calibration
    warnings: list[str] = []  # the latest few
    timing: StatusTiming


Message = Decision | Beam | Onset | Status
TOPICS: dict[str, type[Message]] = {
    "decision": Decision,
    "beam": Beam,
    "onset": Onset,
    "status": Status,
}


def plain_number(value: Any) -> Any:
    """An `enc_hook` for NumPy's scalars, so that one of them can never end a run."""
    return value.item()
