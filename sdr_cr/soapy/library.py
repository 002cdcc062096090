"""libSoapySDR's C functions, typed, and the conversion of what they take and return."""

import ctypes
import ctypes.util
import os
from collections.abc import Iterator, Mapping
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_long, c_size_t, c_void_p
from ctypes import c_longlong as c_time
from functools import cache
from typing import Any

from sdr_cr.errors import InputError, RunError
from sdr_cr.soapy.advice import install_library

TX, RX = 0, 1
END_BURST, HAS_TIME, END_ABRUPT = 2, 4, 8
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_ABI = "0.8"
_LOG_WARNINGS = 4
# Homebrew's on Apple silicon and on Intel, and MacPorts'. macOS's loader searches none for certain.
_MAC_PREFIXES = ("/opt/homebrew", "/usr/local", "/opt/local")


class SoapyError(RunError):
    """A call that the library or a driver refused."""


class Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))


class ArgInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_char_p) for name in ("key", "value", "name", "description", "units")),
        ("type", c_int),
        ("range", c_double * 3),
        ("option_count", c_size_t),
        ("options", POINTER(c_char_p)),
        ("option_names", POINTER(c_char_p)),
    )


_TEXT = c_void_p  # a string that the caller frees
_TEXTS = POINTER(c_char_p)
_ARGS = POINTER(Kwargs)
_KEYS = POINTER(ArgInfo)  # of which only the keys are returned
_NUMBERS = POINTER(c_double)
_LENGTH = POINTER(c_size_t)
_CHANNEL = (c_void_p, c_int, c_size_t)  # device, direction, channel
_STREAM = (c_void_p, c_void_p)  # device, stream

# name -> (result, *arguments)
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "SoapySDR_getLibVersion": (c_char_p,),
    "SoapySDR_errToStr": (c_char_p, c_int),
    "SoapySDR_setLogLevel": (None, c_int),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDR_listSearchPaths": (_TEXTS, _LENGTH),
    "SoapySDR_listModules": (_TEXTS, _LENGTH),
    "SoapySDR_loadModules": (None,),
    "SoapySDR_getLoaderResult": (Kwargs, c_char_p),
    "SoapySDR_getModuleVersion": (_TEXT, c_char_p),
    "SoapySDRStrings_clear": (None, POINTER(_TEXTS), c_size_t),
    "SoapySDRKwargs_clear": (None, _ARGS),
    "SoapySDRKwargsList_clear": (None, _ARGS, c_size_t),
    "SoapySDRArgInfoList_clear": (None, _KEYS, c_size_t),
    "SoapySDRDevice_lastStatus": (c_int,),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDRDevice_enumerate": (_ARGS, _ARGS, _LENGTH),
    "SoapySDRDevice_make": (c_void_p, _ARGS),
    "SoapySDRDevice_unmake": (c_int, c_void_p),
    "SoapySDRDevice_getHardwareKey": (_TEXT, c_void_p),
    "SoapySDRDevice_getHardwareInfo": (Kwargs, c_void_p),
    "SoapySDRDevice_getNumChannels": (c_size_t, c_void_p, c_int),
    "SoapySDRDevice_getFullDuplex": (c_bool, *_CHANNEL),
    "SoapySDRDevice_listClockSources": (_TEXTS, c_void_p, _LENGTH),
    "SoapySDRDevice_setClockSource": (c_int, c_void_p, c_char_p),
    "SoapySDRDevice_getClockSource": (_TEXT, c_void_p),
    "SoapySDRDevice_getMasterClockRate": (c_double, c_void_p),
    "SoapySDRDevice_listTimeSources": (_TEXTS, c_void_p, _LENGTH),
    "SoapySDRDevice_setTimeSource": (c_int, c_void_p, c_char_p),
    "SoapySDRDevice_getTimeSource": (_TEXT, c_void_p),
    "SoapySDRDevice_hasHardwareTime": (c_bool, c_void_p, c_char_p),
    "SoapySDRDevice_getHardwareTime": (c_time, c_void_p, c_char_p),
    "SoapySDRDevice_setHardwareTime": (c_int, c_void_p, c_time, c_char_p),
    "SoapySDRDevice_listSensors": (_TEXTS, c_void_p, _LENGTH),
    "SoapySDRDevice_readSensor": (_TEXT, c_void_p, c_char_p),
    "SoapySDRDevice_listChannelSensors": (_TEXTS, *_CHANNEL, _LENGTH),
    "SoapySDRDevice_readChannelSensor": (_TEXT, *_CHANNEL, c_char_p),
    "SoapySDRDevice_listSampleRates": (_NUMBERS, *_CHANNEL, _LENGTH),
    "SoapySDRDevice_setSampleRate": (c_int, *_CHANNEL, c_double),
    "SoapySDRDevice_getSampleRate": (c_double, *_CHANNEL),
    "SoapySDRDevice_setBandwidth": (c_int, *_CHANNEL, c_double),
    "SoapySDRDevice_getBandwidth": (c_double, *_CHANNEL),
    "SoapySDRDevice_listAntennas": (_TEXTS, *_CHANNEL, _LENGTH),
    "SoapySDRDevice_setAntenna": (c_int, *_CHANNEL, c_char_p),
    "SoapySDRDevice_getAntenna": (_TEXT, *_CHANNEL),
    "SoapySDRDevice_hasGainMode": (c_bool, *_CHANNEL),
    "SoapySDRDevice_setGainMode": (c_int, *_CHANNEL, c_bool),
    "SoapySDRDevice_getGainMode": (c_bool, *_CHANNEL),
    "SoapySDRDevice_setGain": (c_int, *_CHANNEL, c_double),
    "SoapySDRDevice_getGain": (c_double, *_CHANNEL),
    "SoapySDRDevice_listFrequencies": (_TEXTS, *_CHANNEL, _LENGTH),
    "SoapySDRDevice_setFrequency": (c_int, *_CHANNEL, c_double, _ARGS),
    "SoapySDRDevice_getFrequency": (c_double, *_CHANNEL),
    "SoapySDRDevice_getFrequencyComponent": (c_double, *_CHANNEL, c_char_p),
    "SoapySDRDevice_hasDCOffsetMode": (c_bool, *_CHANNEL),
    "SoapySDRDevice_setDCOffsetMode": (c_int, *_CHANNEL, c_bool),
    "SoapySDRDevice_getStreamArgsInfo": (_KEYS, *_CHANNEL, _LENGTH),
    "SoapySDRDevice_setupStream": (c_void_p, c_void_p, c_int, c_char_p, _LENGTH, c_size_t, _ARGS),
    "SoapySDRDevice_closeStream": (c_int, *_STREAM),
    "SoapySDRDevice_getStreamMTU": (c_size_t, *_STREAM),
    "SoapySDRDevice_activateStream": (c_int, *_STREAM, c_int, c_time, c_size_t),
    "SoapySDRDevice_deactivateStream": (c_int, *_STREAM, c_int, c_time),
    # The hot calls take their pointers as plain addresses, which ctypes converts fastest.
    "SoapySDRDevice_readStream": (c_int, *_STREAM, c_void_p, c_size_t, c_void_p, c_void_p, c_long),
    "SoapySDRDevice_writeStream": (c_int, *_STREAM, c_void_p, c_size_t, c_void_p, c_time, c_long),
    "SoapySDRDevice_readStreamStatus": (c_int, *_STREAM, c_void_p, c_void_p, c_void_p, c_long),
}


def _candidates() -> Iterator[str]:
    linux, mac = f"libSoapySDR.so.{_ABI}", f"libSoapySDR.{_ABI}.dylib"
    yield from (linux, mac)
    if homebrew := os.environ.get("HOMEBREW_PREFIX"):
        yield from (f"{homebrew}/lib/{name}" for name in (linux, mac))
    yield from (f"{prefix}/lib/{mac}" for prefix in _MAC_PREFIXES)
    if found := ctypes.util.find_library("SoapySDR"):  # slow, so last
        yield found


@cache
def load() -> ctypes.CDLL:
    """Return the library, with every function that is used here typed."""
    problem = "is not installed"
    for name in _candidates():
        try:
            library = ctypes.CDLL(name)
        except OSError as error:
            if os.path.isfile(name):  # as when it is for another processor than this Python's
                problem = f"does not load ({error})"
            continue
        library.SoapySDR_getABIVersion.restype = c_char_p
        abi = _decode(library.SoapySDR_getABIVersion())
        if abi.partition("-")[0] != _ABI:
            problem = f"is version {abi}, not {_ABI}"
            continue
        for symbol, (result, *arguments) in _FUNCTIONS.items():
            function = getattr(library, symbol)
            function.restype, function.argtypes = result, arguments
        if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
            library.SoapySDR_setLogLevel(_LOG_WARNINGS)
            # libuhd has a log of its own, and marks each overflow with a letter.
            os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
            os.environ.setdefault("UHD_LOG_FASTPATH_DISABLE", "1")
        return library
    raise RunError(f"The SoapySDR library {problem}. {install_library()}")


def call(symbol: str, *arguments: Any) -> Any:
    """Call a function with Python values, and return one; what C allocated is freed.

    Strings and mappings are converted, and a last argument for a list's length is supplied.
    A driver's exception becomes `SoapyError`.
    """
    library = load()
    kind = _FUNCTIONS[symbol][0]
    length = c_size_t()
    converted = [_to_c(argument) for argument in arguments]
    if kind in (_TEXTS, _ARGS, _KEYS, _NUMBERS):
        converted.append(byref(length))
    result = getattr(library, symbol)(*converted)
    if symbol.startswith("SoapySDRDevice_") and (reason := last_exception()) is not None:
        raise SoapyError(f"{symbol.partition('_')[2]} failed: {reason}")
    if kind is _KEYS:
        keys = [_decode(result[i].key) for i in range(length.value)]
        library.SoapySDRArgInfoList_clear(result, length)
        return keys
    if kind is _NUMBERS:
        numbers = result[: length.value]
        library.SoapySDR_free(result)
        return numbers
    if kind is _TEXTS:
        texts = [_decode(result[i]) for i in range(length.value)]
        library.SoapySDRStrings_clear(byref(result), length)
        return texts
    if kind is _ARGS:
        tables = [_to_dict(result[i]) for i in range(length.value)]
        library.SoapySDRKwargsList_clear(result, length)
        return tables
    if kind is Kwargs:
        table = _to_dict(result)
        library.SoapySDRKwargs_clear(byref(result))
        return table
    if kind is _TEXT and not symbol.endswith(("_make", "_setupStream")):
        text = _decode(ctypes.string_at(result) if result else None)
        library.SoapySDR_free(result)
        return text
    return _decode(result) if kind is c_char_p else result


def last_exception() -> str | None:
    """Return, on one line, what a driver threw in this thread's last call to a device."""
    library = load()
    if not library.SoapySDRDevice_lastStatus():
        return None
    return " ".join(_decode(library.SoapySDRDevice_lastError()).split()).rstrip(".")


def error_name(code: int) -> str:
    return str(call("SoapySDR_errToStr", code))


def parse_args(text: str, key: str) -> dict[str, str]:
    """Parse SoapySDR's ``key=value,key=value``; `key` names the setting in an error."""
    pairs = [item.partition("=") for item in text.split(",") if item.strip()]
    if "\0" in text or not all(name.strip() and equals for name, equals, _ in pairs):
        raise InputError(f"{key} has the arguments {text!r}. Write them as key=value,key=value.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _decode(text: bytes | None) -> str:
    return (text or b"").decode(errors="replace")


def _to_dict(table: Kwargs) -> dict[str, str]:
    return {_decode(table.keys[i]): _decode(table.vals[i]) for i in range(table.size)}


def _to_c(value: Any) -> Any:
    if isinstance(value, str):
        return os.fsencode(value)
    if isinstance(value, Mapping):
        row = c_char_p * len(value)
        keys, values = row(*map(os.fsencode, value)), row(*map(os.fsencode, value.values()))
        return byref(Kwargs(len(value), keys, values))
    return value
