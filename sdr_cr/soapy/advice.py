"""What to tell a user whose driver or radio is not there."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path

from sdr_cr.soapy import boards

_UHD_FIRMWARE = "usrp_b200_fw.hex"
_UHD_DOWNLOAD = "uhd_images_downloader --types b2xx"

# driver -> the end of the name of Debian's package
_PACKAGES = {"lime": "lms7"} | {
    name: name for name in ("airspy", "bladerf", "hackrf", "remote", "rtlsdr", "uhd")
}
# driver -> Homebrew's formula, from SoapySDR's own tap where Homebrew has none
_FORMULAS = {name: f"soapy{name}" for name in ("hackrf", "remote", "rtlsdr")} | {
    name: f"pothosware/pothos/{'limesuite' if name == 'lime' else f'soapy{name}'}"
    for name in ("airspy", "airspyhf", "bladerf", "lime", "plutosdr", "uhd")
}


def _on_mac() -> bool:
    return sys.platform == "darwin"


def install_library() -> str:
    """Return a sentence that says how to get SoapySDR, with the usual drivers."""
    if _on_mac():
        return "With Homebrew: brew install soapysdr soapyrtlsdr soapyhackrf"
    return "On Debian or Ubuntu: sudo apt install libsoapysdr0.8 soapysdr0.8-module-all"


def install_driver(driver: str) -> str:
    """Return a sentence that says how to get a driver."""
    if driver == "limesuiteng":
        return "Build it from https://github.com/myriadrf/LimeSuiteNG, or use driver=lime."
    if _on_mac():
        if driver in _FORMULAS:
            return f"With Homebrew: brew install {_FORMULAS[driver]}"
    elif driver == "plutosdr":
        return (
            "Debian 12 has no package of it: build SoapyPlutoSDR from "
            "https://github.com/pothosware/SoapyPlutoSDR. Elsewhere, try: sudo apt install "
            "soapysdr0.8-module-plutosdr"
        )
    elif driver in _PACKAGES:
        return f"On Debian or Ubuntu: sudo apt install soapysdr0.8-module-{_PACKAGES[driver]}"
    return f"Check the name, or install the driver. {install_library()}"


def install_uhd_images() -> str:
    how = f"On Debian or Ubuntu: sudo apt install uhd-host && sudo {_UHD_DOWNLOAD}"
    if _on_mac():
        how = f"With Homebrew: brew install uhd && {_UHD_DOWNLOAD}"
    return (
        f"A USRP B200 or B210 needs UHD's firmware and FPGA images. {how}. If they are in a "
        "folder of their own, name it in UHD_IMAGES_DIR."
    )


def lacks_uhd_images(module_path: str) -> bool:
    """Whether the B200's firmware is absent from the places where UHD keeps its images.

    UHD finds no such radio without it, and says why only in its own log. The answer is a good
    guess, so it chooses advice and never refuses a radio.
    """
    named = os.environ.get("UHD_IMAGES_DIR", "").split(os.pathsep)
    folders = [Path(name) for name in named if name]
    for prefix in (Path("/usr"), Path("/usr/local"), *Path(module_path).parents):
        folders += [prefix / "share/uhd/images", *prefix.glob("share/uhd/*/images")]
    return not any(os.path.exists(folder / _UHD_FIRMWARE) for folder in folders)


def open_radio(args: Mapping[str, str], module_path: str, *, found: bool, reason: str) -> str:
    """Return what to do about a radio that does not open. `found`: a search lists it."""
    driver = args["driver"]
    search = f"`sdr-cr devices {driver}` searches for it."
    if boards.count(args) > 1:
        return (
            "Check each board's address, that no other program has it, and that the 10 MHz "
            f"reference and the pulse per second reach it; {search}"
        )
    on_usb = driver == "uhd" and args.get("type", "b200") == "b200" and "addr" not in args
    if on_usb and found and "image" in reason:
        return install_uhd_images()
    if driver == "remote" and not found:
        return f"Check that SoapySDRServer runs at that address, and sees the radio; {search}"
    if found:
        return (
            "It is connected, so it is probably busy: close any other program that has it, "
            "another sdr-cr too. Check your permission to use it, and its arguments."
        )
    # Most drivers cannot list a radio that another program holds.
    absent = (
        "It is unplugged, or busy. Check its cable and its power, and close any other program "
        f"that has it, another sdr-cr too; {search}"
    )
    return (
        f"{install_uhd_images()} {absent}" if on_usb and lacks_uhd_images(module_path) else absent
    )
