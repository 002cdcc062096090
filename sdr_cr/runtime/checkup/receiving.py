"""The verdicts on a receiver: rate, loss, noise, clipping, clock and coherence."""

import math
import time

import numpy as np

from sdr_cr.arrays import Complex64, Real
from sdr_cr.runtime.checkup.finding import Finding
from sdr_cr.runtime.checkup.listening import Heard
from sdr_cr.soapy.library import RX
from sdr_cr.sources.base import Source, SourceInfo
from sdr_cr.sources.live.soapy import SoapySource

_RATE_TOLERANCE = 0.01  # far over a crystal's error, and over what the host's jitter can feign
_SAME_RATE = 1e-6
_QUIET_QUANTILE = (
    0.25  # of the reads' levels: the noise, even if a signal is there most of the time
)
_WEAK_CHANNEL_DB = 15.0
_LOUD_NOISE_DBFS = -20.0  # over this, a signal 10 dB over the noise would clip at its peaks
_FEWEST_CODES = 6  # noise that spans fewer of the converter's steps is mostly their rounding
_LEAST_HEADROOM_DB = 3.0
_GAIN_STEP_DB = 10.0
_LOWEST_POWER = 1e-30
_PULSE_TOLERANCE_S = 0.5  # pulses are named by the nearest second
_COMMON = 0.5  # channels this alike hear one signal, at least as strong as their noise
_MOST_LAG_SAMPLES = 1024
_ALIKE_LAGS = 0.98  # a narrow signal is about as alike at many lags, and the nearest one counts
_STEADY_DEGREES = 10.0


def rate(heard: Heard, info: SourceInfo, asked_hz: float | None) -> Finding:
    """Samples never come early, so the earliest arrivals trace the radio's own clock."""
    stream_s, arrived_s = np.array(heard.stream_s), np.array(heard.arrived_s)
    lags_s = arrived_s - stream_s
    # The first quarter is left out, since a driver may begin by emptying a queue.
    quarters = np.array_split(np.arange(len(lags_s)), 4)
    if not len(quarters[-1]):
        return Finding("rate", "skipped", "Too few samples came. Raise --duration.")
    first, last = (part[lags_s[part].argmin()] for part in (quarters[1], quarters[-1]))
    ratio = float((stream_s[last] - stream_s[first]) / (arrived_s[last] - arrived_s[first]))
    real_hz = ratio * info.rate_hz
    wait_s = float(np.quantile(lags_s[quarters[1][0] :], 0.99) - min(lags_s[first], lags_s[last]))
    found = Finding(
        "rate",
        "ok",
        f"{info.rate_hz / 1e6:.6g} MS/s held; 99 % of reads came within {1e3 * wait_s:.2f} ms.",
        measured={"rate_hz": real_hz, "wait_s": wait_s},
    )
    if abs(ratio - 1) > _RATE_TOLERANCE:
        found.verdict = "fail"
        found.text = f"{real_hz / 1e6:.4g} MS/s came, not {info.rate_hz / 1e6:.6g}. "
        found.text += "Check source.rate_hz, source.channels and source.format"
        found.text += ", or lower the rate if the link or host is too slow." if ratio < 1 else "."
        found.settings = {"source.rate_hz": float(f"{real_hz:.2g}")}
    elif asked_hz is not None and not math.isclose(asked_hz, info.rate_hz, rel_tol=_SAME_RATE):
        found.verdict = "warn"
        found.text += f" That is not the {asked_hz / 1e6:.6g} MS/s asked for."
        found.settings = {"source.rate_hz": info.rate_hz}
    return found


def loss(heard: Heard, info: SourceInfo) -> Finding:
    if heard.gaps:
        return Finding(
            "loss",
            "fail",
            f"About {heard.lost_samples:,} samples were lost, in {heard.gaps:,} gap(s). Lower the "
            "rate, lighten the host's load, or give the radio a port of its own.",
            {"source.rate_hz": info.rate_hz / 2},
            {"lost_samples": heard.lost_samples, "gaps": heard.gaps},
        )
    if not info.loss_visible:
        text = "This source cannot report lost samples. Keep the rate well under its limit."
        return Finding("loss", "warn", text)
    text = f"None of {heard.samples:,} samples was lost."
    return Finding("loss", "ok", text, measured={"lost_samples": 0, "gaps": 0})


def noise_powers(heard: Heard) -> Real:
    """Return each channel's noise power, ``(M,)``."""
    powers = np.nan_to_num(np.quantile(heard.powers, _QUIET_QUANTILE, axis=0), posinf=0.0)
    return np.asarray(np.maximum(powers, _LOWEST_POWER), np.float64)


def noise(heard: Heard, info: SourceInfo, full_scale_dbm: float | None) -> Finding:
    levels_dbfs = 10 * np.log10(noise_powers(heard))
    found = Finding("noise", "ok", _levels(levels_dbfs, "dBFS"))
    found.measured = {"noise_dbfs": levels_dbfs.tolist()}
    if full_scale_dbm is not None:
        found.text += f" ({_levels(levels_dbfs + full_scale_dbm, 'dBm')})"
        found.measured["noise_dbm"] = (levels_dbfs + full_scale_dbm).tolist()
    found.text += "."
    codes = [len(np.unique(column.real)) for part in heard.excerpts for column in part.T]
    if levels_dbfs.min() < max(levels_dbfs.max() - _WEAK_CHANNEL_DB, 10 * math.log10(2e-30)):
        found.verdict = "fail"
        found.text += (
            f" Channel {levels_dbfs.argmin()} is dead or far too weak. Check its cable, "
            "source.antenna and source.gain_db."
        )
    elif levels_dbfs.max() > _LOUD_NOISE_DBFS:
        found.verdict, found.settings = "warn", _gain(info, -_GAIN_STEP_DB)
        found.text += " That leaves little room for signals. Lower the gain, unless one is on."
    elif min(codes, default=_FEWEST_CODES) < _FEWEST_CODES:
        found.verdict, found.settings = "warn", _gain(info, _GAIN_STEP_DB)
        found.text += " The converter's steps are too coarse for it. Raise the gain."
    return found


def clipping(heard: Heard, info: SourceInfo) -> Finding:
    share = heard.clipped_values / (2 * heard.samples * info.channels)
    headroom_db = -20 * math.log10(max(heard.peak, _LOWEST_POWER))
    found = Finding("clipping", "ok", f"The peak was {headroom_db:.1f} dB under full scale.")
    found.measured = {"clipped_share": share, "headroom_db": headroom_db}
    if heard.clipped_values:
        found.verdict = "fail"
        found.text = f"{100 * share:.2g} % of the values reached full scale."
    elif headroom_db < _LEAST_HEADROOM_DB:
        found.verdict = "warn"
    if found.verdict != "ok":
        found.text += " Lower the gain, or add an attenuator."
        found.settings = _gain(info, -_GAIN_STEP_DB)
    return found


def clock(source: Source) -> Finding:
    """Ask a radio that has been streaming whether it is still locked."""
    if not isinstance(source, SoapySource):
        return Finding("clock", "skipped", "This source does not say whether it is locked.")
    device, locks = source.device, {}
    reference = device.call("getClockSource")
    if reference not in ("", "internal") and "ref_locked" in device.call("listSensors"):
        locks[f"the {reference} reference"] = device.call("readSensor", "ref_locked") == "true"
    for channel in range(source.info.channels):
        if "lo_locked" in device.call("listChannelSensors", RX, channel):
            state = device.call("readChannelSensor", RX, channel, "lo_locked")
            locks[f"oscillator {channel}"] = state == "true"
    if device.pulse_clock is not None:
        error_s = device.time_ns() / 1e9 - time.time()
        locks["the pulse per second"] = abs(error_s) < _PULSE_TOLERANCE_S
    if not locks:
        return Finding("clock", "skipped", "This radio does not say whether it is locked.")
    if unlocked := [name for name, locked in locks.items() if not locked]:
        text = f"No lock: {', '.join(unlocked)}. Check the cables, and source.frequency_hz."
        return Finding("clock", "fail", text)
    return Finding("clock", "ok", f"Locked: {', '.join(locks)}.")


def coherence(excerpts: list[Complex64], channels: int) -> Finding:
    """Hold each channel against channel 0, in those ``(n, M)`` excerpts that have a signal."""
    if channels == 1:
        return Finding("coherence", "skipped", "There is only one channel.")
    pairs = [_against_first(excerpt) for excerpt in excerpts]
    common = [(lags, alike) for lags, alike in pairs if np.abs(alike).min() > _COMMON]
    if len(common) < 2:
        return Finding(
            "coherence",
            "skipped",
            "No signal reached every channel. Feed one to all inputs, or use --on-air.",
        )
    lags = np.median([lags for lags, _ in common], axis=0)
    turns = np.array([alike / np.abs(alike) for _, alike in common])
    mean = turns.mean(axis=0)
    wander_deg = float(np.abs(np.angle(turns * mean.conj(), deg=True)).max())
    found = Finding(
        "coherence",
        "ok",
        f"The channels are aligned, and their phases held within {wander_deg:.1f} degrees.",
        measured={
            "lags_samples": lags.tolist(),
            "phases_deg": np.angle(mean, deg=True).tolist(),
            "wander_deg": wander_deg,
        },
    )
    if lags.any():
        worst = int(np.abs(lags).argmax())
        found.verdict = "fail"
        found.text = (
            f"Channel {worst} is {lags[worst]:+g} samples from channel 0, which blunts every null. "
            "Restart the radio, and use cables of one length."
        )
    elif wander_deg > _STEADY_DEGREES:
        found.verdict = "warn"
        found.text = (
            f"The phases between channels moved by {wander_deg:.0f} degrees. Unless the signal's "
            "path changed, the channels do not share an oscillator."
        )
    return found


def _against_first(excerpt: Complex64) -> tuple[list[int], Complex64]:
    """Return each channel's lag behind channel 0, and its correlation with it at that lag."""
    with np.errstate(all="ignore"):
        centred = excerpt - excerpt.mean(axis=0)
        unit = np.nan_to_num(centred / np.linalg.norm(centred, axis=0))
    spectra = np.fft.fft(unit, 2 * len(unit), axis=0)
    reach = min(_MOST_LAG_SAMPLES, len(unit) // 4)
    shifts = np.arange(-reach, reach + 1)
    cross = np.fft.ifft(spectra * spectra[:, :1].conj(), axis=0)[shifts]
    lags = [int(min(shifts[size >= _ALIKE_LAGS * size.max()], key=abs)) for size in np.abs(cross).T]
    return lags, cross[np.add(lags, reach), np.arange(len(lags))].astype(np.complex64)


def _levels(levels: Real, unit: str) -> str:
    return f"{', '.join(f'{level:.1f}' for level in levels)} {unit}"


def _gain(info: SourceInfo, change_db: float) -> dict[str, float | list[float]]:
    """Return the changed gain as a setting, if this source has one."""
    gains_db = [gain_db + change_db for gain_db in info.radio.get("gains_db", ())]
    if not gains_db:
        return {}
    return {"source.gain_db": gains_db[0] if len(set(gains_db)) == 1 else gains_db}
