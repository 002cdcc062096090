"""The verdicts on a closed loop: its delay, the transmitter's leak, and the reaction time."""

import math
from typing import NamedTuple

import numpy as np

from sdr_cr.config import Settings
from sdr_cr.config.transmitter import margin_samples
from sdr_cr.messages import Beam, Decision
from sdr_cr.runtime.checkup.finding import Finding

TRIED_REACTION_S = 0.003  # the promise that is tried if the settings make none

_ACQUIRING_FRAMES = 10  # the receiver may need these to find the pilot
_LEAST_FOUND_SHARE = 0.9
_MARGIN_PER_DELAY = 1.5
_NOISE_RISE_DB = 1.0  # twice the default of sensing.noise_uncertainty_db
_QUIET_QUANTILE = 0.25
_MOST_LEAK_DB = 30.0  # over the noise. Beyond it a front end's distortion hides a weak primary
_GAIN_STEP_DB = 10.0
_FEWEST_REACTIONS = 20  # for a 95th percentile
_REACTION_STEP_S = 0.0005


class LoopRun(NamedTuple):
    """What a short run on the air showed."""

    settings: Settings
    frames: list[tuple[Decision, Beam | None]]
    bursts: str  # how many were sent, and why the rest were not
    level_dbfs: float | None  # of the transmitter at peak power, at one input
    reactions_s: list[float]  # from the arrival of a sample to the end of the burst
    noticing_s: float  # what a real onset adds to those


def delay(run: LoopRun) -> Finding:
    beams = [beam for decision, beam in run.frames if decision.power_scale > 0]
    allowed = [None if beam is None else beam.delay_samples for beam in beams]
    if not allowed:
        text = "No frame allowed any power. Calibrate, and check with the primary off."
        return Finding("delay", "skipped", text)
    allowed = allowed[_ACQUIRING_FRAMES:] or allowed
    delays = [samples for samples in allowed if samples is not None]
    if not delays:
        text = f"No pilot was heard ({run.bursts}). Check the cables and transmitter.antenna."
        gain_db = run.settings.transmitter.gain_db or 0.0
        return Finding("delay", "fail", text, {"transmitter.gain_db": gain_db + _GAIN_STEP_DB})
    last = run.frames[-1][0]
    low_s, middle_s, high_s = (np.quantile(delays, [0.05, 0.5, 0.95]) / last.rate_hz).tolist()
    offsets_hz = [beam.carrier_offset_hz for _, beam in run.frames if beam is not None]
    offset_hz = float(np.median([offset for offset in offsets_hz if offset is not None]))
    share = len(delays) / len(allowed)
    found = Finding(
        "delay",
        "ok",
        f"The pilot came {1e3 * middle_s:.3f} ms late ({1e3 * low_s:.3f} to {1e3 * high_s:.3f}) "
        f"and {offset_hz:+.0f} Hz off, in {100 * share:.0f} % of frames.",
        measured={"delay_s": middle_s, "carrier_offset_hz": offset_hz, "found_share": share},
    )
    transmitter = run.settings.transmitter
    margin = margin_samples(transmitter, run.settings.pilot.search_samples, last.rate_hz)
    if low_s * last.rate_hz > margin:
        found.verdict = "fail"
        found.text += " Bursts that late would reach the next sensing window."
        needed_s = _MARGIN_PER_DELAY * high_s
        if transmitter.shared_clock:
            found.settings = {"pilot.search_samples": math.ceil(needed_s * last.rate_hz)}
        else:
            found.settings = {"transmitter.margin_s": float(f"{needed_s:.2g}")}
    if share < _LEAST_FOUND_SHARE:
        found.verdict = "warn" if found.verdict == "ok" else found.verdict
        found.text += f" The rest were late or too weak ({run.bursts}). Lighten the host's load."
        guard_s = max(2 * last.guard_samples / last.rate_hz, 2 * transmitter.lead_s)
        found.settings = found.settings | {"frame.guard_s": guard_s}
        if guard_s > run.settings.frame.duration_s / 3:
            found.settings["frame.duration_s"] = 2 * run.settings.frame.duration_s
    return found


def leak(run: LoopRun, noise_dbfs: float, full_scale_dbm: float | None) -> Finding:
    """`noise_dbfs` was measured before the transmitter was opened."""
    energies_dbfs = [x.energy_dbfs for x, _ in run.frames if x.energy_dbfs is not None]
    if not energies_dbfs:
        return Finding("leak", "skipped", "No window was sensed.")
    rise_db = float(np.quantile(energies_dbfs, _QUIET_QUANTILE)) - noise_dbfs
    found = Finding("leak", "ok", f"Between bursts the noise changed by {rise_db:+.1f} dB.")
    found.measured = {"noise_rise_db": rise_db}
    if run.level_dbfs is not None:
        in_dbm = "" if full_scale_dbm is None else f" ({run.level_dbfs + full_scale_dbm:.1f} dBm)"
        found.text += (
            f" At peak power the transmitter is heard at {run.level_dbfs:.1f} dBFS{in_dbm}, "
            f"{run.level_dbfs - noise_dbfs:.1f} dB over the noise."
        )
        found.measured["level_dbfs"] = run.level_dbfs
    gain_db = run.settings.transmitter.gain_db or 0.0
    excess_db = (run.level_dbfs or noise_dbfs) - noise_dbfs - _MOST_LEAK_DB
    if any(beam is not None and "clipped" in beam.flags for _, beam in run.frames):
        found.verdict = "fail"
        found.text += " Its bursts clip the receiver. Lower its gain, or add an attenuator."
        found.settings = {"transmitter.gain_db": gain_db - math.ceil(max(excess_db, _GAIN_STEP_DB))}
    elif rise_db > _NOISE_RISE_DB:
        found.verdict = "fail"
        found.text += " That would pass for the primary. Move its oscillator, or lower its gain."
        found.settings = {"transmitter.lo_offset_hz": 0.75 * run.frames[0][0].rate_hz}
        if run.settings.transmitter.lo_offset_hz:
            found.settings = {"transmitter.gain_db": gain_db - _GAIN_STEP_DB}
    elif excess_db > 0:
        found.verdict = "warn"
        found.text += " A weak primary could hide under that. Lower its gain, or part the antennas."
        found.settings = {"transmitter.gain_db": gain_db - math.ceil(excess_db)}
    return found


def reaction(run: LoopRun) -> Finding:
    if len(run.reactions_s) < _FEWEST_REACTIONS:
        text = f"Only {len(run.reactions_s)} bursts could be timed. Each must be heard clearly."
        return Finding("reaction", "skipped", f"{text} Raise --duration, or the gain.")
    middle_s, high_s = (
        float(np.quantile(run.reactions_s, share, method="higher")) + run.noticing_s
        for share in (0.5, 0.95)
    )
    promised_s = run.settings.transmitter.reaction_s
    if math.isinf(high_s):
        return Finding(
            "reaction",
            "warn" if promised_s is None else "fail",
            "Bursts often ran to their end after an onset. Leave transmitter.reaction_s out.",
        )
    found = Finding(
        "reaction",
        "ok",
        f"Bursts ended {1e3 * middle_s:.2f} ms after an onset, and 95 % of {len(run.reactions_s)} "
        f"within {1e3 * high_s:.2f} ms.",
        measured={"median_s": middle_s, "p95_s": high_s},
    )
    tried_s = promised_s or TRIED_REACTION_S
    # Half of any promise goes to the radio's queue, so it must grow by twice the shortfall.
    steps = math.ceil(2 * max(high_s - tried_s, 0.0) / _REACTION_STEP_S)
    if steps or promised_s is None:
        found.settings = {"transmitter.reaction_s": round(tried_s + steps * _REACTION_STEP_S, 6)}
    if steps and promised_s is not None:
        found.verdict = "fail"
        found.text += f" That breaks the promise of {1e3 * promised_s:g} ms."
    return found
