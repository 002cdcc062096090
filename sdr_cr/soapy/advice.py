"""What to tell a user whose driver or radio is not there."""

import os
from collections.abc import Mapping
from pathlib import Path

LIBRARY_INSTALL = "sudo apt install libsoapysdr0.8 soapysdr0.8-module-all"
UHD_IMAGES = (
    "A USRP B200 or B210 needs UHD's firmware and FPGA images. On Debian or Ubuntu: sudo apt "
    "install uhd-host && sudo uhd_images_downloader --types b2xx. If they are in a folder of "
    "their own, name it in UHD_IMAGES_DIR."
)
_UHD_FIRMWARE = "usrp_b200_fw.hex"

# driver -> the end of the name of Debian's package
_PACKAGES = {"lime": "lms7"} | {
    name: name for name in ("airspy", "bladerf", "hackrf", "remote", "rtlsdr", "uhd")
}


def install_driver(driver: str) -> str:
    """Return a sentence that says how to get a driver."""
    if driver == "plutosdr":
        return (
            "Debian 12 has no package of it: build SoapyPlutoSDR from "
            "https://github.com/pothosware/SoapyPlutoSDR. Elsewhere, try: sudo apt install "
            "soapysdr0.8-module-plutosdr"
        )
    if driver in _PACKAGES:
        return f"On Debian or Ubuntu: sudo apt install soapysdr0.8-module-{_PACKAGES[driver]}"
    return f"Check the name, or install the driver. On Debian or Ubuntu: {LIBRARY_INSTALL}"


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
    on_usb = driver == "uhd" and args.get("type", "b200") == "b200" and "addr" not in args
    if on_usb and found and "image" in reason:
        return UHD_IMAGES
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
    return f"{UHD_IMAGES} {absent}" if on_usb and lacks_uhd_images(module_path) else absent
