"""A missing, busy, unplugged or hung radio gives a message with the mend, and Ctrl-C works."""

import re
import signal
import subprocess
import sys
import threading
import time

import pytest
import sigmf

from tests import soapy_driver
from tests.rigs import build
from tests.support import has_lines, sets, wait_until

TUNED = sets({"source.rate_hz": 1e6, "source.frequency_hz": 915e6, "source.timeout_s": 0.5})
REMOTE_ADDRESS = "tcp://127.0.0.1:55132"  # inside the bench's namespace


class Recording:
    """`sdr-cr record`, which reads a source as `run` does and starts sooner."""

    def __init__(self, bench, host, uri, *flags):
        self.process = host.start("record", uri, "--out", "long", *TUNED, *flags)
        self.data = bench.folder / "long.sigmf-data"
        self.said = ""
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()

    def _listen(self):
        for line in self.process.stderr:
            self.said += line

    def wait_for_samples(self):
        def size():
            assert self.process.poll() is None, self.said
            return self.data.stat().st_size if self.data.exists() else 0

        before = size()
        wait_until(lambda: size() > before)

    def wait_for_words(self, words):
        wait_until(lambda: words in self.said or not self._listener.is_alive(), 30)
        assert words in self.said

    def end(self, interrupt=True):
        if interrupt:
            self.process.send_signal(signal.SIGINT)
        status = self.process.wait(30)
        self._listener.join()
        assert "Traceback" not in self.said
        return status


def refusal(radio):
    return radio.run("record", radio.uri, "--out", "short", *TUNED, status=1).stderr


@pytest.mark.parametrize(
    ("driver", "mend"),
    [
        ("uhd", "apt install soapysdr0.8-module-uhd"),
        ("lime", "apt install soapysdr0.8-module-lms7"),
        ("plutosdr", "Debian 12 has no package of it: build SoapyPlutoSDR"),
    ],
)
def test_a_missing_driver_names_its_package(bench, driver, mend):
    assert mend in bench.radio("rtlsdr").run("devices", driver, status=2).stderr


@pytest.mark.parametrize("image", ["usrp_b200_fw.hex", "usrp_b210_fpga.bin"])
def test_missing_uhd_images_name_the_downloader(bench, image):
    radio = bench.radio("b210")
    (radio.environment["UHD_IMAGES_DIR"] / image).unlink()
    assert "uhd_images_downloader" in refusal(radio).splitlines()[-1]


def test_devices_lists_a_b210_or_says_what_is_missing(bench):
    radio = bench.radio("b210", "31AB")
    done = radio.run("devices")
    assert done.stdout.startswith("soapy:driver=uhd,type=b200,serial=31AB ")
    assert "images" not in done.stderr
    (radio.environment["UHD_IMAGES_DIR"] / "usrp_b200_fw.hex").unlink()
    done = radio.run("devices")
    assert done.stdout == "No radio found.\n"
    assert "uhd_images_downloader" in done.stderr
    assert "not installed" in done.stderr


@pytest.mark.slow
def test_a_b210_that_is_busy_and_then_unplugged(bench):
    radio = bench.radio("b210")
    recording = Recording(bench, radio, radio.uri)
    recording.wait_for_samples()
    assert "close any other program" in refusal(radio)
    radio.unplug()
    assert recording.end(interrupt=False) == 1
    # A read that is waiting reports the loss. In one that is busy, libuhd gives up.
    assert re.search("error: The USRP( was unplugged|'s driver gave up)", recording.said)
    assert "terminate called" not in recording.said
    stored = sigmf.fromfile(str(bench.folder / "long.sigmf-meta"))
    assert stored.read_samples().nbytes == recording.data.stat().st_size > 0
    assert "Check its cable" in refusal(radio)


@pytest.mark.slow
def test_a_b210_that_is_unplugged_while_a_read_waits_ends_the_command_in_order(bench):
    radio = bench.radio("b210", latency_s=600)  # so no packet ever keeps a read busy
    flags = sets({"source.timeout_s": 600, "source.channels": 1})
    recording = Recording(bench, radio, radio.uri, *flags)
    wait_until(lambda: radio.events("clock_zero_unix_s"))
    time.sleep(1)  # for the last of the commands that start the stream
    radio.unplug()
    assert recording.end(interrupt=False) == 1
    assert "error: The USRP was unplugged" in recording.said


@pytest.mark.slow
def test_a_b210_that_is_unplugged_between_commands_says_so_and_loses_no_output(bench):
    script = """
import sys, threading, time
from sdr_cr.soapy.device import Device
from sdr_cr.storage.spool import Spool
def write_slowly(lines):
    time.sleep(0.3)
    print(*lines, sep="\\n", flush=True)
device = Device({"driver": "uhd", "type": "b200"})
spool = Spool("log", write_slowly, threading.Event(), patient=False)
print("open", flush=True)
sys.stdin.readline()
spool.put("the last record", 15)
device.time_ns()
"""
    radio = bench.radio("b210")
    process = radio.start(command=[sys.executable, "-c", script], stdin=subprocess.PIPE)
    assert process.stdout.readline() == "open\n"
    radio.unplug()
    written, said = process.communicate("\n", 30)
    assert "Check its cable and its power, and start again" in said
    assert written == "the last record\n"
    assert process.returncode == 1


@pytest.mark.slow
def test_ctrl_c_ends_a_run_on_a_b210(bench):
    radio = bench.radio("b210")
    process = radio.start("run", radio.uri, *TUNED, "--jsonl", "log", "--quiet")
    wait_until(has_lines(bench.folder / "log", 3))
    process.send_signal(signal.SIGINT)
    assert "error" not in process.communicate(timeout=30)[1]
    assert process.returncode == 0


def test_an_unplugged_hackrf_is_refused_with_the_mend(bench):
    radio = bench.radio("hackrf")
    radio.unplug()
    flags = sets({"transmitter.uri": radio.uri, "transmitter.gain_db": 10})
    assert "Check its cable" in radio.run("transmit", "--on-air", *TUNED, *flags, status=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rtlsdr", "bladerf"])
def test_other_radios_that_are_busy_unplugged_and_plugged_in_again(bench, kind):
    radio = bench.radio(kind)
    recording = Recording(bench, radio, radio.uri)
    recording.wait_for_samples()
    assert "close any other program" in refusal(radio)
    radio.unplug()
    recording.wait_for_words("Check its cable")
    radio.plug_in()
    recording.wait_for_words("open again")
    recording.wait_for_samples()
    radio.unplug()
    assert recording.end() == 0


def serve(bench, modules):
    """Start a SoapyRemote server with these modules. Return it, and a host for its clients."""
    remote = build("remote")
    far_host = bench.host(soapy_driver.module_folder(modules))
    far_host.environment["LD_PRELOAD"] = remote.stand_in
    server = far_host.start(
        f"--bind={REMOTE_ADDRESS}",
        command=["stdbuf", "-oL", remote.root / "usr/bin/SoapySDRServer"],
    )
    assert any("Press Ctrl+C" in line for line in server.stdout)
    return server, bench.host(remote.modules)


@pytest.mark.slow
def test_two_plutos_of_one_server_are_refused_though_no_argument_names_their_driver(bench):
    _, host = serve(bench, "models")
    first, second = (f"soapy:driver=remote,remote={REMOTE_ADDRESS},uri=usb:{n}" for n in (1, 2))
    flags = sets({"transmitter.uri": second, "source.stream_args": "remote:format=CF32"})
    flags += sets({"transmitter.gain_db": 10})
    said = host.run("run", first, "--on-air", *TUNED, *flags, status=2).stderr
    assert "each needs a server of its own" in said


@pytest.mark.slow
def test_a_dead_soapyremote_server_does_not_hang_the_command(bench):
    server, host = serve(bench, "fake")
    uri = f"soapy:driver=remote,remote={REMOTE_ADDRESS},remote:driver=fake"
    over_tcp = sets(
        {"source.stream_args": "remote:prot=tcp,remote:format=CF32", "source.timeout_s": 60}
    )
    recording = Recording(bench, host, uri, *over_tcp)
    recording.wait_for_samples()
    server.kill()
    recording.wait_for_words("The link to the radio has failed")
    # Whether the driver first reports an error or hangs at once depends on the packets in flight.
    wait_until(lambda: "Still trying" in recording.said or "start again" in recording.said, 30)
    reopens = "Still trying" in recording.said
    assert recording.end(interrupt=reopens) == (0 if reopens else 1)


@pytest.mark.slow
def test_ctrl_c_ends_a_command_whose_driver_hangs(bench):
    log = bench.folder / "log"
    host = bench.host(soapy_driver.module_folder())
    recording = Recording(bench, host, f"soapy:driver=fake,hang=1,log={log}")
    wait_until(lambda: log.exists() and "hang" in soapy_driver.events(log))
    assert recording.end() == 128 + signal.SIGINT
    assert "driver does not return" in recording.said
