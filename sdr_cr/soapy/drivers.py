"""The installed drivers, and what their source shows of how each behaves."""

from collections.abc import Mapping
from dataclasses import dataclass

from sdr_cr.errors import InputError
from sdr_cr.soapy.library import INSTALL_LINE, call, parse_args

# Drivers whose search stays on this machine, given these arguments. Any other may use the network.
LOCAL_SEARCHES: dict[str, dict[str, str]] = {
    "airspy": {},
    "airspyhf": {},
    "bladerf": {},
    "hackrf": {},
    "lime": {},
    "rtlsdr": {},
    "uhd": {"type": "b200"},
}
_SETTLE_S = 0.1


@dataclass(frozen=True)
class Module:
    """A file of drivers. One that failed to load has none."""

    path: str
    version: str
    drivers: tuple[str, ...]


@dataclass(frozen=True)
class Quirks:
    """How a driver's receive stream behaves. The defaults are for a driver not known here."""

    timed_start: bool = False  # it refuses to start at once
    reports_overflow: bool = False
    stamps: bool | None = None  # whether reads carry times; None: if the radio has a clock
    real_clock: bool = True  # the times are the radio's, not a count made on the host
    settle_s: float = 0.0  # to discard after a start


def modules() -> list[Module]:
    """Load every installed module, which searches for nothing, and describe it."""
    call("SoapySDR_loadModules")
    return [
        Module(
            path,
            call("SoapySDR_getModuleVersion", path),
            tuple(k for k, error in call("SoapySDR_getLoaderResult", path).items() if not error),
        )
        for path in call("SoapySDR_listModules")
    ]


def installed() -> dict[str, Module]:
    return {driver: module for module in modules() for driver in module.drivers}


def device_args(text: str) -> dict[str, str]:
    """Parse a radio's arguments, which must name an installed driver."""
    args = parse_args(text, "The radio")
    if not args.get("driver"):
        raise InputError(
            f"soapy:{text} names no driver, so SoapySDR would search the network. Write it like "
            "soapy:driver=uhd; `sdr-cr devices` lists the radios."
        )
    if args["driver"] not in (drivers := installed()):
        raise InputError(
            f"SoapySDR has no driver {args['driver']!r}; it has "
            f"{', '.join(sorted(drivers)) or 'none'}. On Debian or Ubuntu: {INSTALL_LINE}"
        )
    return args


def find(args: Mapping[str, str]) -> list[dict[str, str]]:
    """Return the radios that one driver finds."""
    found: list[dict[str, str]] = call("SoapySDRDevice_enumerate", args)
    return found


def quirks(args: Mapping[str, str], stream_args: Mapping[str, str], channels: int) -> Quirks:
    """Return what is known of the driver, or of the far one behind SoapyRemote."""
    driver = args.get("remote:driver", args["driver"])
    # SoapyRemote's default transport drops packets with no error code.
    reliable = args["driver"] != "remote" or stream_args.get("remote:prot") == "tcp"
    match driver:
        case "uhd":
            return Quirks(channels > 1, reliable, stamps=True, settle_s=_SETTLE_S)
        case "lime":
            return Quirks(stamps=True, settle_s=_SETTLE_S)
        case "bladerf":
            mode = stream_args.get("meta", "auto")
            metadata = mode == "meta" or (mode == "auto" and channels == 1)
            return Quirks(False, reliable and metadata, stamps=metadata, settle_s=_SETTLE_S)
        case "plutosdr":
            return Quirks(stamps=False, settle_s=_SETTLE_S)
        case "rtlsdr":
            return Quirks(False, reliable, real_clock=False, settle_s=_SETTLE_S)
    return Quirks()
