"""Setting a radio up. Everything is read back, since a driver may ignore a setter in silence."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from sdr_cr.errors import InputError, RunError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.soapy import boards, drivers
from sdr_cr.soapy.device import Device
from sdr_cr.soapy.library import RX, TX, SoapyError
from sdr_cr.soapy.pulse import PulseClock, wait_for

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

GAIN_TOLERANCE_DB = 0.5
_FREQUENCY_TOLERANCE = 0.01  # of the sample rate
_LOCK_WAIT_S = 1.0


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What to ask of a radio. `None` leaves the driver's own value."""

    channels: int | None
    rate_hz: float | None
    frequency_hz: float | None
    gain_db: float | list[float] | None
    antenna: str | list[str] | None
    bandwidth_hz: float | None = None
    lo_offset_hz: float
    clock_source: str | None
    time_source: str | None


def tune(device: Device, direction: int, wanted: Tuning) -> dict[str, Any]:
    """Apply `wanted`, and return the radio's identity and settings as it reports them.

    With a time source, the radio's clock is set later, once a `Stream` has been set up.
    """
    section = "source" if direction == RX else "transmitter"
    channels = [(direction, n) for n in range(_channel_count(device, direction, wanted.channels))]
    gains = _each(f"{section}.gain_db", wanted.gain_db, len(channels))
    antennas = _each(f"{section}.antenna", wanted.antenna, len(channels))

    several_boards = boards.count(device.args) > 1
    if several_boards:
        wanted = replace(
            wanted,
            clock_source=_opened_with(device, "ClockSource", "clock_source"),
            time_source=_opened_with(device, "TimeSource", "time_source"),
        )
    else:
        _choose_reference(device, section, wanted.clock_source)
        _choose(device, "TimeSource", (), f"{section}.time_source", wanted.time_source)
    if direction == TX and device.far_driver == "bladerf":
        # Its driver tells the time from the receive counter and the last receive rate that it was
        # given, while on a bladeRF 2.0 that counter follows the transmit rate too.
        _set(device, "SampleRate", (RX, 0), "source.rate_hz", wanted.rate_hz)
    for channel, antenna in zip(channels, antennas, strict=True):
        _set(device, "SampleRate", channel, "source.rate_hz", wanted.rate_hz)
        _set(device, "Bandwidth", channel, f"{section}.bandwidth_hz", wanted.bandwidth_hz)
        _choose(device, "Antenna", channel, f"{section}.antenna", antenna)
    if direction == RX:
        for channel in channels:  # all before any gain: channels may share one control loop
            _stop_agc(device, channel)
    for channel, gain_db in zip(channels, gains, strict=True):
        _set_frequency(device, channel, section, wanted)
        # After the frequency, because gain tables change with the band.
        _set(device, "Gain", channel, f"{section}.gain_db", gain_db)
        if direction == RX and _has(device, "DCOffsetMode", channel):
            device.call("setDCOffsetMode", *channel, True)
    _await_locks(device, channels, section, wanted)
    # One of several boards may pass its internal pulse on to the rest.
    no_pulse = (None, "none") if several_boards else (None, "none", "internal")
    if wanted.time_source not in no_pulse and device.pulse_clock is None:
        device.pulse_clock = PulseClock(device.call, f"{section}.time_source")

    def read_back(name: str, digits: int) -> list[float]:
        values = [device.call(f"get{name}", *channel) for channel in channels]
        return [round(value, digits) if math.isfinite(value) else 0.0 for value in values]

    rate_hz = _checked_rate(read_back("SampleRate", 6), wanted.rate_hz)
    if device.far_driver in drivers.AIRSPYS:
        _check_listed_rate(device, rate_hz)
    frequencies_hz, gains_db = read_back("Frequency", 0), read_back("Gain", 2)
    for number, (asked_db, got_db) in enumerate(zip(gains, gains_db, strict=True)):
        if asked_db is not None and abs(got_db - asked_db) > GAIN_TOLERANCE_DB:
            _log.warning(
                "Channel %d has a gain of %g dB, not the %g dB of %s.gain_db. Check its range.",
                *(number, got_db, asked_db, section),
            )
    for got_hz in frequencies_hz if wanted.frequency_hz is not None else ():
        if abs(got_hz - (wanted.frequency_hz or 0)) > _FREQUENCY_TOLERANCE * rate_hz:
            raise InputError(
                f"The radio tuned to {got_hz:,.0f} Hz, not source.frequency_hz = "
                f"{wanted.frequency_hz:,.0f}. Choose a frequency in its range."
            )
    return {
        "driver": device.driver,
        "hardware": device.hardware,
        "serial": device.serial,
        "frequency_hz": frequencies_hz[0],
        "lo_offset_hz": wanted.lo_offset_hz,
        "rate_hz": rate_hz,
        "bandwidth_hz": read_back("Bandwidth", 0)[0],
        "gains_db": gains_db,
        "antennas": [device.call("getAntenna", *channel) for channel in channels],
    }


def _channel_count(device: Device, direction: int, wanted: int | None) -> int:
    available: int = device.call("getNumChannels", direction)
    if available < (wanted or 1):
        kind = "receive" if direction == RX else "transmit"
        mend = "Lower source.channels" if available else "Choose another radio"
        raise InputError(
            f"The {device.driver} driver offers {available} {kind} channel(s), "
            f"not {wanted or 1}. {mend}."
        )
    return wanted or min(available, MAX_CHANNELS)


def _each(key: str, value: _T | list[_T] | None, channels: int) -> list[_T | None]:
    if not isinstance(value, list):
        return [value] * channels
    if len(value) != channels:
        raise InputError(
            f"{key} lists {len(value)} values for {channels} channel(s). Give one, or one for each."
        )
    return list(value)


def _set(
    device: Device, name: str, place: tuple[int, ...], key: str, value: Any, *more: Any
) -> None:
    if value is None:
        return
    try:
        device.call(f"set{name}", *place, value, *more)
    except SoapyError as error:
        raise InputError(
            f"The radio refused {key} = {value!r} ({error}). Choose a value that it supports."
        ) from None


def _choose(device: Device, name: str, place: tuple[int, ...], key: str, value: str | None) -> None:
    if value is None:
        return
    choices = device.call(f"list{name}s", *place)
    if value not in choices:
        mend = f"Choose one of {', '.join(choices)}" if choices else "It has no choice: remove it"
        raise InputError(f"The radio has no {key} = {value!r}. {mend}.")
    _set(device, name, place, key, value)
    if (got := device.call(f"get{name}", *place)) != value:
        raise InputError(f"The radio kept {got!r} when given {key} = {value!r}. Choose another.")


def _choose_reference(device: Device, section: str, name: str | None) -> None:
    if name is not None and device.far_driver == "bladerf" and not device.call("listClockSources"):
        raise InputError(
            f"This version of SoapyBladeRF cannot choose {section}.clock_source = {name!r}. "
            "Remove the setting, or build a SoapyBladeRF later than 0.4.1."
        )
    _choose(device, "ClockSource", (), f"{section}.clock_source", name)


def _opened_with(device: Device, name: str, key: str) -> str | None:
    """Return a reference that several boards were given as they opened. Board 0 speaks for all."""
    asked, got = device.args.get(key), device.call(f"get{name}")
    if asked and got and got != asked:
        _log.warning(
            "These USRPs ignore %s=%s in their arguments, and SoapyUHD has no other way to lock "
            "them all. Their samples will not line up: use one board, or GNU Radio as the source.",
            *(key, asked),
        )
    return (asked or got) if got else None


def _has(device: Device, name: str, channel: tuple[int, int]) -> bool:
    try:
        return bool(device.call(f"has{name}", *channel))
    except SoapyError:
        if device.far_driver != "uhd":
            raise
    # SoapyUHD looks for the channel on board 0 alone. UHD joins only boards of one kind.
    return bool(device.call(f"has{name}", channel[0], 0))


def _stop_agc(device: Device, channel: tuple[int, int]) -> None:
    if _has(device, "GainMode", channel):
        device.call("setGainMode", *channel, False)
        if device.call("getGainMode", *channel):
            raise RunError(
                f"Automatic gain stays on for channel {channel[1]}. It would hide the primary "
                f"from the detector. Update the {device.driver} driver."
            )


def _set_frequency(device: Device, channel: tuple[int, int], section: str, wanted: Tuning) -> None:
    args = {}
    if wanted.lo_offset_hz:
        if wanted.frequency_hz is None:
            raise InputError(f"{section}.lo_offset_hz needs source.frequency_hz. Set it.")
        if "BB" not in device.call("listFrequencies", *channel):
            raise InputError(
                f"The {device.driver} driver has no digital mixer to undo "
                f"{section}.lo_offset_hz. Remove that setting."
            )
        args["OFFSET"] = repr(wanted.lo_offset_hz)
    _set(device, "Frequency", channel, "source.frequency_hz", wanted.frequency_hz, args)
    if wanted.lo_offset_hz and wanted.frequency_hz is not None:
        moved_hz = device.call("getFrequencyComponent", *channel, "RF") - wanted.frequency_hz
        if abs(moved_hz) < abs(wanted.lo_offset_hz) / 2:
            _log.warning(
                "The %s driver ignores %s.lo_offset_hz, so the oscillator of channel %d stays in "
                "the middle of the band. Remove that setting.",
                *(device.far_driver, section, channel[1]),
            )


def _checked_rate(rates_hz: list[float], wanted_hz: float | None) -> float:
    if min(rates_hz) <= 0 or min(rates_hz) != max(rates_hz):
        raise InputError(
            f"The radio reports sample rates of {rates_hz} Hz. "
            "Set source.rate_hz to one that it supports."
        )
    if wanted_hz is not None and not math.isclose(rates_hz[0], wanted_hz, rel_tol=1e-6):
        _log.warning("The radio samples at %.9g Hz, not the %.9g Hz asked.", rates_hz[0], wanted_hz)
    return rates_hz[0]


def _check_listed_rate(device: Device, rate_hz: float) -> None:
    """An Airspy's driver reads back whatever rate it was given, also one that the radio refused."""
    if rate_hz not in (listed_hz := device.call("listSampleRates", RX, 0)):
        _log.warning(
            "The radio may not be sampling at %.9g Hz, and its driver cannot tell. Set "
            "source.rate_hz to one of %s.",
            *(rate_hz, ", ".join(f"{each_hz:.0f}" for each_hz in listed_hz)),
        )


def _await_locks(
    device: Device, channels: list[tuple[int, int]], section: str, wanted: Tuning
) -> None:
    def locked(*request: Any) -> bool:
        return bool(device.call(*request) == "true")

    if (
        wanted.clock_source not in (None, "internal")
        and "ref_locked" in device.call("listSensors")
        and not wait_for(partial(locked, "readSensor", "ref_locked"), _LOCK_WAIT_S)
    ):
        raise RunError(
            f"The radio does not lock to {section}.clock_source = {wanted.clock_source!r}. "
            "Check the reference and its cable."
        )
    for channel in channels if wanted.frequency_hz is not None else ():
        if "lo_locked" in device.call("listChannelSensors", *channel) and not wait_for(
            partial(locked, "readChannelSensor", *channel, "lo_locked"), _LOCK_WAIT_S
        ):
            raise RunError(
                f"The oscillator of channel {channel[1]} does not lock. Check source.frequency_hz."
            )
