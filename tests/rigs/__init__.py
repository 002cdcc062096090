"""Debian's real SoapySDR drivers, over stand-ins for the hardware.

Tests in this folder get the fixture `bench`, and skip where the rigs cannot run:

    def test_something(bench):
        receiver, sender = bench.radio("b210", latency_s=1e-3), bench.radio("hackrf")
        run = receiver.start("run", receiver.uri, ...)
        onset_unix_s = bench.primary_on()
        sender.run("transmit", "--on-air", ...)
        sender.bursts()

| kind    | real code above it   | the stand-in replaces | directions           |
|---------|----------------------|-----------------------|----------------------|
| b210    | SoapyUHD and libuhd  | libusb                | receive and transmit |
| bladerf | SoapyBladeRF         | libbladeRF            | receive and transmit |
| hackrf  | SoapyHackRF          | libhackrf             | transmit             |
| rtlsdr  | SoapyRTLSDR          | librtlsdr             | receive              |

The air is flat and at baseband: frequency and gain settings change nothing in it, and radios hear
each other only at one sample rate. Outside pytest, use ``with Bench(folder) as bench``.
"""

from tests.rigs.building import UnavailableError, build
from tests.rigs.workbench import Bench

__all__ = ["Bench", "UnavailableError", "build"]
