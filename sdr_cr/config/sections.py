"""The settings, as types. The defaults suit a real radio, not the paper's ideal case."""

from typing import Annotated, Literal

from msgspec import Meta, field

from sdr_cr.config.fields import Matrix, Section
from sdr_cr.config.radio import SourceSettings
from sdr_cr.config.transmitter import TransmitterSettings
from sdr_cr.limits import MAX_LEVEL_DB, MAX_PILOT_SAMPLES, MAX_PRIMARY_ANTENNAS, MAX_SUBBANDS

Level = Annotated[float, Meta(ge=-MAX_LEVEL_DB, le=MAX_LEVEL_DB)]
Dbm = Annotated[float, Meta(ge=-300, le=300)]
Share = Annotated[float, Meta(ge=0, le=1)]
Chance = Annotated[float, Meta(gt=0, lt=1)]
Seconds = Annotated[float, Meta(gt=0, le=3600)]
Bearing = Annotated[float, Meta(ge=-90, le=90)]


def _about(text: str) -> Meta:
    return Meta(description=text)


class FrameSettings(Section, frozen=True):
    """The frame: sensing window, guard, pilot, data."""

    duration_s: Annotated[Seconds, _about("Length of a frame")] = 0.02
    guard_s: Annotated[
        Annotated[float, Meta(ge=0, le=3600)] | None,
        _about("Time for a decision to reach the transmitter. Absent: 10 % of a frame, up to 2 ms"),
    ] = None
    budget_s: Annotated[
        Seconds, _about("In a paced run, the time allowed for a decision, and for a beam")
    ] = 0.002
    listen: Annotated[bool, _about("Sense the whole frame, as `--listen` does")] = False


class PilotSettings(Section, frozen=True):
    """The known samples that start each burst of the secondary."""

    samples: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_PILOT_SAMPLES)] | None,
        _about(
            "Length of the built-in pilot; 0 for none. Absent: an eighth of a frame, up to 256, "
            "or up to 80 for each sub-band"
        ),
    ] = None
    file: Annotated[
        str | None, _about("A `.npy` of complex samples, in place of the built-in pilot")
    ] = None
    search_samples: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_PILOT_SAMPLES)],
        _about("How early or late the pilot is looked for at first. One further off is tracked"),
    ] = 64
    max_offset_hz: Annotated[
        Annotated[float, Meta(ge=0)], _about("The same for its carrier offset")
    ] = 20e3


class SensingSettings(Section, frozen=True):
    """The detector and its noise reference."""

    detector: Annotated[
        Literal["energy", "eigenvalue"],
        _about("`eigenvalue` needs two or more antennas, and no steady noise level"),
    ] = "energy"
    antennas: Annotated[
        list[Annotated[int, Meta(ge=0)]] | None,
        _about("Channels that sense, counted from 0. Absent: all"),
    ] = None
    snr_db: Annotated[
        Level | None,
        _about("The primary's mean SNR on one sensing antenna. Absent: `secondary.inr_db`"),
    ] = None
    fading: Annotated[Literal["rayleigh", "none"], _about("Of the primary, as sensed")] = "rayleigh"
    duration_s: Annotated[Seconds | None, _about("Pins the sensing time. Absent: planned")] = None
    false_alarm: Annotated[
        Chance | None, _about("Pins the threshold by its false-alarm probability")
    ] = None
    detection: Annotated[
        Chance | None,
        _about("Pins the threshold by its detection probability. The paper's model takes 0.975"),
    ] = None
    noise_dbfs: Annotated[
        Annotated[float, Meta(ge=-300, le=300)] | None,
        _about("Pins the noise power of each channel; magnitude 1.0 is 0 dBFS"),
    ] = None
    noise_uncertainty_db: Annotated[
        Annotated[float, Meta(ge=0, le=20)],
        _about("How far the true noise may lie from its reference, either way"),
    ] = 0.5
    noise_drift_db: Annotated[
        Annotated[float, Meta(ge=0, le=20)],
        _about("How far the tracked floor may rise over the measured one; 0 stops tracking"),
    ] = 6.0
    calibration: Annotated[str | None, _about("A file made by `sdr-cr calibrate`")] = None
    learn_noise: Annotated[
        bool, _about("With no other reference, take the quietest level first heard as noise")
    ] = False
    full_scale_dbm: Annotated[
        Annotated[float, Meta(ge=-300, le=300)] | None,
        _about("The power at an input that reads 0 dBFS. Absent: the calibration's, if it has one"),
    ] = None


class PrimarySettings(Section, frozen=True):
    """The licensed link. This receiver cannot measure it, and its protection rests on it."""

    antennas: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_PRIMARY_ANTENNAS)] | None,
        _about("At the primary receiver. Absent: as in `channel_file`, `r_pp` or `r_sp`, else 4"),
    ] = None
    activity: Annotated[Share, _about("Share of the time for which it sends; a first guess")] = 0.3
    outage_target: Annotated[Chance, _about("Highest outage allowed, while it sends")] = 0.02
    sinr_threshold_db: Annotated[Level, _about("An SINR under this is an outage")] = 3.0
    loss_curve: Annotated[
        str | list[tuple[float, float]] | None,
        _about("In place of that threshold: a CSV of `sinr_db,loss`, or those rows themselves"),
    ] = None
    inr_limit_db: Annotated[
        Level | None,
        _about("In place of that threshold: an outage is the secondary over its noise by this"),
    ] = None
    carrier_sense_db: Annotated[
        Level | None,
        _about("It waits while it hears this much over its noise, which also counts as an outage"),
    ] = None
    packet_s: Annotated[
        Seconds | None, _about("The target is for packets of this length. Absent: for time")
    ] = None
    snr_db: Annotated[Level, _about("Mean per-antenna SNR of its own link")] = 10.0
    inr_db: Annotated[
        Level, _about("The secondary at peak power over noise, at one of its antennas")
    ] = 10.0
    noise_dbm: Annotated[Dbm | None, _about("At one of its antennas, for the next two")] = None
    signal_dbm: Annotated[Dbm | None, _about("In place of `snr_db`: its own signal there")] = None
    path_loss_db: Annotated[
        Dbm | None,
        _about("In place of `inr_db`: from the secondary, which sends `secondary.peak_power_dbm`"),
    ] = None
    fading: Annotated[
        Literal["rayleigh", "rician", "none"], _about("Of both channels to its receiver")
    ] = "rayleigh"
    k_factor_db: Annotated[
        Level | None, _about("For `rician`: the line of sight's power over the rest")
    ] = None
    channel_file: Annotated[
        str | None,
        _about("In place of `fading`: an `.npz` of `h_pp` and `h_sp`, each (draws, antennas)"),
    ] = None
    shadowing_db: Annotated[
        Annotated[float, Meta(ge=0, le=30)],
        _about("The standard deviation of each of its two levels, or your doubt of them"),
    ] = 0.0
    correlation: Annotated[Share, _about("Exponential model, for `r_pp` and `r_sp`")] = 0.5
    r_pp: Annotated[Matrix | None, _about("Covariance of its own channel, times `snr_db`")] = None
    r_sp: Annotated[
        Matrix | None, _about("Covariance of the channel from the secondary, times `inr_db`")
    ] = None
    mean_on_s: Annotated[
        Seconds | None,
        _about(
            "Mean length of its bursts: `design` plans for it, the simulator draws it, and a run "
            "takes it as a first guess. Absent: it is taken to switch only between frames"
        ),
    ] = None


class SecondarySettings(Section, frozen=True):
    """This link. The levels are first guesses, which estimates replace during a run."""

    snr_db: Annotated[Level, _about("Mean per-antenna SNR of its own link at peak power")] = 10.0
    inr_db: Annotated[Level, _about("The primary over noise, at one of this array's antennas")] = (
        10.0
    )
    correlation: Annotated[Share, _about("Exponential model, for `r_ss` and `r_ps`")] = 0.5
    r_ss: Annotated[Matrix | None, _about("Covariance of its own channel, times `snr_db`")] = None
    r_ps: Annotated[
        Matrix | None, _about("Covariance of the channel from the primary, times `inr_db`")
    ] = None
    peak_power_dbm: Annotated[Level, _about("What `power_scale = 1` is")] = 0.0


class BeamSettings(Section, frozen=True):
    """The receive beamformer."""

    interference: Annotated[
        Literal["frame", "average"],
        _about("Null this frame's own interference, or use the paper's long-run `R_ps`"),
    ] = "frame"
    spacing_wavelengths: Annotated[
        Annotated[float, Meta(gt=0, le=100)] | None,
        _about(
            "Element spacing of a uniform line array, for the beam pattern and the simulator's "
            "bearings. Absent: no pattern, and the simulator takes 0.5"
        ),
    ] = None


class BandSettings(Section, frozen=True):
    """How the sampled band is divided."""

    subbands: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_SUBBANDS)],
        _about("Equal parts, each with its own occupancy, power and weights: a power of two"),
    ] = 1


class DesignSettings(Section, frozen=True):
    """The planner."""

    mode: Annotated[
        Literal["hybrid", "interweave", "underlay"],
        _about("`interweave` is silent on a busy band; `underlay` does not sense"),
    ] = "hybrid"
    model: Annotated[
        Literal["exact", "paper"],
        _about("`paper` is the published design, which misses its outage target"),
    ] = "exact"
    replan: Annotated[bool, _about("Let running estimates replace the stated statistics")] = True


class SimulatedPrimary(Section, frozen=True, kw_only=True, omit_defaults=True):
    """One simulated primary. If it has no timing of its own, it follows any `simulation.trace`."""

    offset_hz: Annotated[float, _about("Of its centre, from the sampled band's")] = 0.0
    bandwidth_hz: Annotated[
        Annotated[float, Meta(gt=0)] | None, _about("Absent: it fills the band")
    ] = None
    level_db: Annotated[
        Level | None,
        _about(
            "Over the noise in its own band, at one of this array's antennas. Absent: "
            "`secondary.inr_db`, and `sensing.snr_db` in the window"
        ),
    ] = None
    bearing_deg: Annotated[
        Bearing | None, _about("Its channel is one still ray from here. Absent: it fades")
    ] = None
    activity: Annotated[Share | None, _about("Absent: `primary.activity`")] = None
    mean_on_s: Annotated[Seconds | None, _about("Absent: `primary.mean_on_s`")] = None
    timing: Annotated[
        Literal["packets", "locked"] | None,
        _about(
            "`packets` each last `mean_on_s`. `locked` is on for the middle `activity` of every "
            "frame, and never in the window. Absent: bursts of exponential length, or whole frames"
        ),
    ] = None
    carrier_sense_db: Annotated[
        Level | None,
        _about(
            "Its `packets` queue while `primary.inr_db` plus the secondary's power in its band, "
            "in dB, is over this. Absent: `primary.carrier_sense_db`"
        ),
    ] = None


class SimulationSettings(Section, frozen=True):
    """Simulated air, for `demo`, `simulate` and the `sim:` source."""

    seed: Annotated[Annotated[int, Meta(ge=0)], _about("The same seed gives the same air")] = 0
    noise_dbfs: Annotated[Annotated[float, Meta(ge=-200, le=100)], _about("Noise floor")] = -50.0
    noise_colour: Annotated[
        Annotated[float, Meta(ge=0, le=0.95)],
        _about("Correlation of neighbouring noise samples; 0 is white"),
    ] = 0.0
    dc_db: Annotated[Level | None, _about("DC offset over the noise. Absent: none")] = None
    floor_spread_db: Annotated[
        Annotated[float, Meta(ge=0, le=40)],
        _about("From the lowest channel's gain, and so its floor, to the highest"),
    ] = 0.0
    drift_db: Annotated[
        Annotated[float, Meta(ge=-20, le=20)],
        _about("Peak of a sinusoidal drift of the floor, 2,000 frames a cycle"),
    ] = 0.0
    carrier_offset_hz: Annotated[float, _about("Of the secondary")] = 0.0
    delay_samples: Annotated[
        Annotated[int, Meta(ge=0, le=MAX_PILOT_SAMPLES)], _about("Of the secondary's burst")
    ] = 0
    bearing_deg: Annotated[
        Bearing | None,
        _about(
            "Of the secondary, from broadside towards the last channel. Its channel is then one "
            "ray, at `secondary.snr_db`. Absent: it fades"
        ),
    ] = None
    doppler_hz: Annotated[
        Annotated[float, Meta(ge=0)],
        _about(
            "The highest Doppler shift of a moving secondary, whose channel then fades "
            "continuously. With a bearing, the shift of its one ray"
        ),
    ] = 0.0
    switching: Annotated[
        Share, _about("Share of frames in which the primary redraws its state in mid-frame")
    ] = 0.0
    trace: Annotated[
        str | None,
        _about("A CSV of `start_s,end_s` rows: when the primary is on. It repeats when it ends"),
    ] = None
    trace_s: Annotated[
        Annotated[float, Meta(gt=0, le=1e7)] | None,
        _about("The length of that trace, if it ends in silence. Absent: its last `end_s`"),
    ] = None
    delay_spread_s: Annotated[
        Annotated[float, Meta(ge=0, le=1)],
        _about("The rms delay of multipath with an exponential profile; 0 is a flat channel"),
    ] = 0.0
    channel_file: Annotated[
        str | None,
        _about(
            "A `.npy` of measured gains, of shape (packets, tones, receive antennas, senders). Or "
            "an `.npz` of `h_pp`, `h_sp`, `h_ps` and `h_ss`, each (frames, antennas)"
        ),
    ] = None
    primaries: Annotated[
        Annotated[list[SimulatedPrimary], Meta(min_length=1, max_length=MAX_SUBBANDS)] | None,
        _about(
            "A table for each, with the keys [below](#simulationprimaries). Absent: one, as with "
            "an empty table"
        ),
    ] = None


class Settings(Section, frozen=True):
    """All settings. Build them with `load_settings`, which checks them."""

    version: Literal[1] = 1
    source: SourceSettings = field(default_factory=SourceSettings)
    frame: FrameSettings = field(default_factory=FrameSettings)
    pilot: PilotSettings = field(default_factory=PilotSettings)
    sensing: SensingSettings = field(default_factory=SensingSettings)
    primary: PrimarySettings = field(default_factory=PrimarySettings)
    secondary: SecondarySettings = field(default_factory=SecondarySettings)
    beam: BeamSettings = field(default_factory=BeamSettings)
    design: DesignSettings = field(default_factory=DesignSettings)
    simulation: SimulationSettings = field(default_factory=SimulationSettings)
    transmitter: TransmitterSettings = field(default_factory=TransmitterSettings)
    band: BandSettings = field(default_factory=BandSettings)
