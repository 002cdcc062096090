"""The installed drivers, and what their source shows of how each behaves."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace

from sdr_cr.errors import InputError
from sdr_cr.soapy import advice
from sdr_cr.soapy.library import TX, call, parse_args

# Drivers whose search stays on this machine, given these arguments. Any other may use the network.
LOCAL_SEARCHES: dict[str, dict[str, str]] = {
    "airspy": {},
    "airspyhf": {},
    "bladerf": {},
    "hackrf": {},
    "lime": {},
    "limesuiteng": {},
    "rtlsdr": {},
    "uhd": {"type": "b200"},
}
LIMES = ("lime", "limesuiteng")  # the drivers of LimeSuite and of its successor
AIRSPYS = ("airspy", "airspyhf")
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
    settle_s: float = 0.0  # to discard after a start
    # Once its link has failed, a read may spin for ever: always after STREAM_ERROR, often before.
    hangs_on_failure: bool = False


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
            f"{', '.join(sorted(drivers)) or 'none'}. {advice.install_driver(args['driver'])}"
        )
    if far_driver(args) == "plutosdr" and "hostname" in args:
        # Given a hostname alone, the driver opens any Pluto on USB in its place.
        args.setdefault("uri", f"ip:{args['hostname']}")
    return args


def find(args: Mapping[str, str]) -> list[dict[str, str]]:
    """Return the radios that one driver finds."""
    found: list[dict[str, str]] = call("SoapySDRDevice_enumerate", args)
    return found


def far_driver(args: Mapping[str, str]) -> str:
    """Return the driver that works the radio, which may be behind SoapyRemote."""
    return args.get("remote:driver", args["driver"])


def share_one_radio(first: Mapping[str, str], second: Mapping[str, str]) -> bool:
    """Whether the second arguments would drive the first's radio, whichever radio they name.

    SoapyPlutoSDR keeps one connection for its whole process, which may be a SoapyRemote server.
    """
    both_plutos = far_driver(first) == far_driver(second) == "plutosdr"
    return both_plutos and first.get("remote") == second.get("remote")


def transmit_channels(driver: str, hardware: str, receive_channels: int) -> int:
    """Return how many channels a transmit stream must have, beside a receive stream of so many.

    A B210's one chip runs one channel each way or two, and libuhd refuses any other mix.
    LimeSuiteNG takes the mix, and then copies the missing channel from a null pointer.
    """
    paired = (driver, hardware) == ("uhd", "B210") or driver == "limesuiteng"
    return 2 if paired and receive_channels == 2 else 1


def quirks(
    args: Mapping[str, str],
    stream_args: Mapping[str, str],
    channels: int,
    stream_keys: Collection[str] = (),
) -> Quirks:
    """Return what is known of a driver. `stream_keys` are the stream arguments that it lists."""
    known = _own_quirks(far_driver(args), stream_args, channels, stream_keys)
    if args["driver"] != "remote":
        return known
    if stream_args.get("remote:prot") == "tcp":
        return replace(known, hangs_on_failure=True)
    return replace(known, reports_overflow=False)  # UDP drops packets with no error code


def _own_quirks(
    driver: str, stream_args: Mapping[str, str], channels: int, stream_keys: Collection[str]
) -> Quirks:
    settling = Quirks(settle_s=_SETTLE_S)
    match driver:
        case "uhd":
            return replace(settling, timed_start=channels > 1, reports_overflow=True, stamps=True)
        case _ if driver in LIMES:
            return replace(settling, stamps=True)
        case "bladerf":
            # Versions that have no `meta` argument, such as 0.4.1, always use metadata.
            mode = stream_args.get("meta", "auto") if "meta" in stream_keys else "meta"
            metadata = mode == "meta" or (mode == "auto" and channels == 1)
            return replace(settling, reports_overflow=metadata, stamps=metadata)
        case "plutosdr":
            return replace(settling, stamps=False)
        case _ if driver in AIRSPYS:
            return Quirks(reports_overflow=True, stamps=False)
        case "rtlsdr":
            # The dongle has no clock. The driver counts on the host, and 0.3.3 counts bytes.
            return replace(settling, reports_overflow=True, stamps=False)
    return Quirks()


def ignored_stream_args(
    driver: str,
    direction: int,
    stream_args: Mapping[str, str],
    stream_keys: Collection[str],
    mtu_samples: int,
) -> Iterator[str]:
    """Yield a warning for each argument that this driver is known to pass over in silence."""
    setting = "transmitter.stream_args" if direction == TX else "source.stream_args"
    unlisted = set(stream_args) - set(stream_keys)
    asked_samples = stream_args.get("bufflen", str(mtu_samples))
    if driver == "plutosdr" and direction == TX and asked_samples != str(mtu_samples):
        yield (
            f"bufflen in {setting} does nothing: in this version of SoapyPlutoSDR the transmit "
            f"buffer always holds {mtu_samples:,} samples. Remove it."
        )
    if driver == "limesuiteng" and "alignPhase" in unlisted:
        yield f"alignPhase in {setting} does nothing with LimeSuiteNG. Remove it."
    if driver == "bladerf" and "meta" in unlisted:
        yield (
            f"meta in {setting} does nothing: this version of SoapyBladeRF always uses "
            "timestamps. Remove it."
        )
