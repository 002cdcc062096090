"""`sdr-cr devices`."""

import json
import logging
from typing import Annotated, Any

from typer import Argument, Option

from sdr_cr.cli import options

_log = logging.getLogger(__name__)


def devices(
    driver: Annotated[
        str | None,
        Argument(
            metavar="DRIVER",
            help="Search with this driver, or these SoapySDR arguments, on the network too.",
        ),
    ] = None,
    versions: Annotated[
        bool, Option("--versions", help="Show the library's version and its modules.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """List the SoapySDR radios on this machine's USB ports, or those that one driver finds."""
    from sdr_cr.soapy import advice, drivers, library

    installed = drivers.installed()
    if driver is None:
        local = drivers.LOCAL_SEARCHES
        searches = [{"driver": name} | local[name] for name in sorted(installed) if name in local]
        unsearched = sorted(name for name in installed if local.get(name) != {})
    else:
        text = driver.removeprefix("soapy:")
        searches, unsearched = [drivers.device_args(text if "=" in text else f"driver={text}")], []
    report: dict[str, Any] = {
        "radios": [
            {"source": _source(args, found), "details": found}
            for args in searches
            for found in drivers.find(args)
        ],
        "unsearched_drivers": unsearched,
    }
    if versions:
        report["library_version"] = library.call("SoapySDR_getLibVersion")
        report["search_paths"] = library.call("SoapySDR_listSearchPaths")
        report["modules"] = [vars(module) for module in drivers.modules()]
    if as_json:
        print(json.dumps(report))
    else:
        for line in _lines(report):
            print("".join(c if c.isprintable() else "?" for c in line))
    if not installed:
        _log.warning("SoapySDR has no drivers. %s", advice.install_library())
        return
    searched = {args["driver"] for args in searches}
    if not report["radios"]:
        _log.info(
            "Check the radio's cable and power. A radio that another program has open may not be "
            "listed."
        )
        if driver is None and (lacking := sorted(drivers.LOCAL_SEARCHES.keys() - searched)):
            _log.info(
                "These drivers are not installed, and `sdr-cr devices DRIVER` says how to get "
                "one: %s.",
                ", ".join(lacking),
            )
    has_usrp = any(radio["details"].get("driver") == "uhd" for radio in report["radios"])
    if "uhd" in searched and not has_usrp and advice.lacks_uhd_images(installed["uhd"].path):
        _log.warning("%s", advice.install_uhd_images())
    if unsearched:
        _log.info(
            "These drivers can search the network, and do so only by name, as in "
            "`sdr-cr devices %s`: %s.",
            *(unsearched[0], ", ".join(unsearched)),
        )


def _source(args: dict[str, str], found: dict[str, str]) -> str:
    """Return the shortest source that opens this radio and no other."""
    keys = ("driver", "remote", "remote:driver", "type", "addr", "uri", "serial")
    chosen = args | {key: found[key] for key in keys if found.get(key) and "," not in found[key]}
    return "soapy:" + ",".join(f"{key}={value}" for key, value in chosen.items())


def _lines(report: dict[str, Any]) -> list[str]:
    lines = [
        f"{radio['source']}  {radio['details'].get('label', '')}".rstrip()
        for radio in report["radios"]
    ] or ["No radio found."]
    if "modules" in report:
        lines += ["", f"SoapySDR {report['library_version']}"]
        lines += [f"search path  {path}" for path in report["search_paths"]]
        lines += [
            f"module       {module['path']}  {module['version'] or 'no version'}  "
            f"{', '.join(module['drivers']) or 'failed to load'}"
            for module in report["modules"]
        ]
    return lines
