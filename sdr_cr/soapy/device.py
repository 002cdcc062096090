"""An open radio, and one stream of complex float samples to or from it."""

import contextlib
import logging
import re
from collections.abc import Callable, Mapping
from ctypes import CDLL, addressof, c_int, c_longlong, c_size_t, c_void_p
from typing import Any

from sdr_cr.arrays import Complex64
from sdr_cr.errors import InputError
from sdr_cr.soapy import advice, drivers
from sdr_cr.soapy.aborts import explain_aborts
from sdr_cr.soapy.apart import Apart
from sdr_cr.soapy.library import (
    HAS_TIME,
    STREAM_ERROR,
    SoapyError,
    call,
    error_name,
    last_exception,
    load,
)
from sdr_cr.soapy.pulse import PulseClock

_log = logging.getLogger(__name__)

_SERIAL_KEYS = ("serial", "mboard_serial", "boardSerialNumber", "hw_serial")
_NO_SERIAL = re.compile(r"|n/a|0x(0+|f+)")  # what drivers give for a radio that has none
_PLUTO_FAILED = 3  # SoapyPlutoSDR's failed write returns the log level of errors, not a code
_SAMPLE_BYTES = 8
_HUNG_READ_S = 2.0  # a read that lasts this long will not return; a timeout is a tenth of it
_IN_USE_FOR_GOOD: list["Stream"] = []  # a hung read may yet write to its buffers


class Device:
    """A radio. `call` takes the name of a ``SoapySDRDevice_`` function.

    `beside` is a radio that this process already has open, and that this one must not be.
    """

    def __init__(self, args: Mapping[str, str], beside: "Device | None" = None) -> None:
        self.driver, self.beside = args["driver"], beside
        self.pulse_clock: PulseClock | None = None  # if a pulse per second is to set its time
        self._module = module = drivers.installed()[self.driver]
        if self.driver == "uhd":
            explain_aborts(load())
        found = next(iter(drivers.find(args)), {})  # first, since an open radio may hide
        self.args = dict(args)
        if "remote:driver" in found:
            self.args.setdefault("remote:driver", found["remote:driver"])
        self.far_driver = drivers.far_driver(self.args)
        if beside is not None and drivers.share_one_radio(beside.args, self.args):
            raise InputError(
                "SoapyPlutoSDR drives one radio in a process, so the receiving Pluto would "
                "transmit. Remove --on-air, and give the second Pluto to `sdr-cr transmit "
                "--on-air`; behind SoapyRemote, each needs a server of its own. To use one Pluto "
                "both ways, remove transmitter.uri."
            )
        try:
            self.handle: int | None = call("SoapySDRDevice_make", args)
        except SoapyError as error:
            mend = advice.open_radio(args, module.path, found=bool(found), reason=str(error))
            raise SoapyError(f"Cannot open the {self.driver} radio ({error}). {mend}") from None
        try:
            self.hardware: str = self.call("getHardwareKey")
            self.has_clock: bool = self.call("hasHardwareTime", "")
            info = self.call("getHardwareInfo")
            self._serials = _serials(info) | _serials(found)
            if beside is not None:
                self._keep_apart_from(beside)
        except BaseException:
            self.close()
            raise
        facts = info | found
        self.serial: str | None = next((facts[k] for k in _SERIAL_KEYS if facts.get(k)), None)
        self.versions = {
            "SoapySDR": call("SoapySDR_getLibVersion"),
            f"SoapySDR {self.driver}": module.version,
        }

    def call(self, name: str, *arguments: Any) -> Any:
        if self.handle is None:
            raise SoapyError(f"{name} failed: the radio is closed")
        return call(f"SoapySDRDevice_{name}", self.handle, *arguments)

    def time_ns(self) -> int:
        return int(self.call("getHardwareTime", ""))

    def is_named_by(self, args: Mapping[str, str]) -> bool:
        """Whether these arguments can mean no other radio than this one."""
        if args["driver"] != self.driver:
            return False
        if "serial" in args and self.serial is not None:
            return args["serial"] == self.serial
        return args.items() <= self.args.items()

    def _keep_apart_from(self, other: "Device") -> None:
        """SoapySDR hands an open radio out again to any arguments that find it first."""
        if self.handle == other.handle or self._serials & other._serials:
            raise InputError(
                "The source and transmitter.uri open the same radio. Name each radio as `sdr-cr "
                "devices` lists it, or remove transmitter.uri to use one radio both ways."
            )
        other.beside = self

    def abandon(self) -> None:
        """Never call the driver for this radio again, not even to close it."""
        self.handle = None
        CDLL(self._module.path)  # its threads live on, so its code must stay loaded at exit

    def check_link(self) -> None:
        """After a stream's error, raise if it shows that a USRP has left the USB.

        libuhd aborts the process on any further command to that radio, closing it included, and
        would hand the same dead radio out again. So it is left open, and the run ends.
        """
        if self.driver == "uhd" and "LIBUSB" in (reason := last_exception() or ""):
            self.abandon()
            raise SoapyError(
                f"The USRP was unplugged, or its USB link failed ({reason}). Check its cable and "
                "its power, and start again."
            )

    def close(self) -> None:
        with contextlib.suppress(SoapyError):
            self.call("unmake")
        self.handle = None


def _serials(facts: Mapping[str, str]) -> set[str]:
    """Return every serial number among these facts. Each of several boards has a numbered key."""
    return {
        value
        for key, value in facts.items()
        if key.rstrip("0123456789") in _SERIAL_KEYS and not _NO_SERIAL.fullmatch(value)
    }


class Stream:
    """One CF32 stream of channels 0 to ``channels - 1``, for one thread at a time.

    Samples pass through `buffer`, complex64 of shape ``(channels, capacity)``, which the caller
    attaches. `read` and `write` return a count or one of SoapySDR's negative codes.
    """

    def __init__(
        self, device: Device, direction: int, channels: int, args: Mapping[str, str]
    ) -> None:
        self._device = device
        self.listed_keys: list[str] = device.call("getStreamArgsInfo", direction, 0)
        numbers = (c_size_t * channels)(*range(channels))
        try:
            self._handle = device.call("setupStream", direction, "CF32", numbers, channels, args)
        except SoapyError as error:
            raise SoapyError(
                f"The {device.driver} radio cannot stream {channels} channel(s) ({error}). "
                "Check the channel count and the stream arguments."
            ) from None
        self.mtu_samples: int = device.call("getStreamMTU", self._handle)
        for warning in drivers.ignored_stream_args(
            device.far_driver, direction, args, self.listed_keys, self.mtu_samples
        ):
            _log.warning("%s", warning)
        self.flags, self.time_ns = c_int(), c_longlong()  # as the last read left them
        self._flags_at, self._time_at = addressof(self.flags), addressof(self.time_ns)
        self._pointers = (c_void_p * channels)()
        self._pointers_at = addressof(self._pointers)
        self._rows: list[int] = []
        self._capacity, self._offset = 0, -1
        self._read: Callable[..., int] = load().SoapySDRDevice_readStream
        self._write = load().SoapySDRDevice_writeStream
        self._apart: Apart | None = None
        if device.pulse_clock is not None:
            try:
                device.pulse_clock.keep()
            except BaseException:
                self.close()
                raise

    def attach(self, buffer: Complex64) -> None:
        if (
            buffer.dtype != "complex64"
            or buffer.shape[:-1] != (len(self._pointers),)
            or buffer.strides[1] != _SAMPLE_BYTES
        ):
            raise ValueError(f"A stream cannot use a {buffer.dtype} buffer of {buffer.shape}")
        self._buffer = buffer  # keeps the addresses alive
        self._rows = [row.ctypes.data for row in buffer]
        self._capacity, self._offset = buffer.shape[1], -1

    def guard_reads(self) -> None:
        """Make a read that hangs an error. Each read then costs a hand-over between threads."""
        self._apart = apart = Apart(self._read)

        def read(*arguments: Any) -> int:
            try:
                return apart.call(arguments, _HUNG_READ_S)
            except TimeoutError:
                self._device.abandon()
                _IN_USE_FOR_GOOD.append(self)
                raise SoapyError(
                    "The link to the radio has failed, and its driver no longer returns. Check "
                    "that its server runs and can be reached, and start again."
                ) from None

        self._read = read

    def activate(self, time_ns: int | None = None) -> None:
        flags = 0 if time_ns is None else HAS_TIME
        if code := self._device.call("activateStream", self._handle, flags, time_ns or 0, 0):
            raise SoapyError(f"activateStream failed: {error_name(code)}")

    def deactivate(self) -> None:
        with contextlib.suppress(SoapyError):
            self._device.call("deactivateStream", self._handle, 0, 0)

    def read(self, offset: int, count: int, timeout_us: int) -> int:
        self._point(offset, count)
        self.flags.value = 0  # in and out: some drivers never write it, some add to it
        result: int = self._read(
            self._device.handle,
            self._handle,
            self._pointers_at,
            count,
            self._flags_at,
            self._time_at,
            timeout_us,
        )
        if result == STREAM_ERROR:
            self._device.check_link()
        return result

    def write(self, count: int, flags: int, time_ns: int, timeout_us: int) -> int:
        self._point(0, count)
        self.flags.value = flags
        result: int = self._write(
            self._device.handle,
            self._handle,
            self._pointers_at,
            count,
            self._flags_at,
            time_ns,
            timeout_us,
        )
        if result == STREAM_ERROR:
            self._device.check_link()
        # We fill a Pluto's buffers from their start, so it takes three samples only if given three.
        pluto_failed = self._device.far_driver == "plutosdr" and result == _PLUTO_FAILED < count
        return STREAM_ERROR if pluto_failed or result > count else result

    def status(self) -> int:
        """Return the code of the next event that the radio has reported, without waiting."""
        mask = c_size_t()
        places = addressof(mask), self._flags_at, self._time_at
        return int(self._device.call("readStreamStatus", self._handle, *places, 0))

    def close(self) -> None:
        if self._apart is not None:
            self._apart.close()
        if self._handle is not None:
            self.deactivate()
            with contextlib.suppress(SoapyError):
                self._device.call("closeStream", self._handle)
        self._handle, self._capacity = None, -1

    def _point(self, offset: int, count: int) -> None:
        if self._device.handle is None:
            raise SoapyError(f"The {self._device.driver} radio is gone. Check its cable.")
        if not 0 <= offset <= offset + count <= self._capacity:
            raise ValueError("The stream is closed, or its buffer is too small")
        if offset != self._offset:
            self._offset = offset
            self._pointers[:] = [row + offset * _SAMPLE_BYTES for row in self._rows]
