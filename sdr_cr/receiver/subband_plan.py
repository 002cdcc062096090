"""A sub-band is the paper's problem again, at a B-th of the sample rate. These are its settings."""

from msgspec.structs import replace

from sdr_cr.config import Settings, override
from sdr_cr.frame import SUBBAND_FILTER_TAPS, FrameLayout
from sdr_cr.messages import Plan
from sdr_cr.receiver.detectors import Detector
from sdr_cr.receiver.scenario import scenario_of
from sdr_cr.theory.design import make_plan
from sdr_cr.theory.scenario import Scenario

# A planned window gives each sub-band at least this many samples, and this many for each antenna.
# The interference is then known well enough to null it.
_FEWEST_PLANNED, _FEWEST_EACH = 32, 4


def subband_settings(settings: Settings, detector: Detector | None = None) -> tuple[Settings, int]:
    """Return the settings of each sub-band's stages, and the stream's samples in the window.

    All sub-bands share one window, so it is planned once, for the settings' statistics.
    """
    layout = FrameLayout.of(settings)
    count, window = layout.subbands, layout.pinned_sensing_samples
    rate_hz = layout.rate_hz / count
    if layout.listen:  # the whole frame is the window, but for what the filter takes
        rate_hz = layout.subband_samples(layout.frame_samples) / settings.frame.duration_s
    values = {
        "band.subbands": 1,
        "source.rate_hz": rate_hz,
        "source.full_scale": None,  # clipping is judged before the filter
        "frame.guard_s": (layout.guard_samples // count + SUBBAND_FILTER_TAPS - 1) / rate_hz,
        "pilot.file": None,
        "pilot.samples": len(layout.pilot) // count,
        "pilot.search_samples": settings.pilot.search_samples // count,
        "sensing.duration_s": None,
    }
    if window is None:
        planned = make_plan(scenario_of(override(settings, values), detector)).sensing_samples
        wanted = layout.stream_samples(
            max(planned, _FEWEST_PLANNED, _FEWEST_EACH * layout.channels)
        )
        window = min(wanted, layout.usable_samples // 2)
    values["sensing.duration_s"] = layout.subband_samples(window) / rate_hz
    return override(settings, values), window


def stream_plan(plan: Plan, window_samples: int | None) -> Plan:
    """Return a sub-band's plan with its window counted in the stream's samples."""
    return plan if window_samples is None else replace(plan, sensing_samples=window_samples)


def planned_scenario(settings: Settings) -> tuple[Scenario, int | None]:
    """Return the scenario that a run plans for, and with sub-bands its window in the stream."""
    if settings.band.subbands == 1:
        return scenario_of(settings), None
    own, window = subband_settings(settings)
    return scenario_of(own), window
