"""Stand-in radios that share one air, one primary and one loopback network."""

import contextlib
import inspect
import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np

from tests.rigs.building import build
from tests.rigs.namespace import Namespace
from tests.support import COMMAND, ROOT

# These mirror `Controls` and `Emission` in bench.hpp.
_MAX_RADIOS, _MAX_SPELLS = 4, 1024
_SPELL = np.dtype([("on_ns", "i8"), ("off_ns", "i8"), ("amplitude", "f8")])
_CONTROLS = np.dtype(
    [("unplugged", "i8", _MAX_RADIOS), ("spell_count", "i8"), ("spells", _SPELL, _MAX_SPELLS)]
)
EMISSION = np.dtype([("start_ns", "i8"), ("end_ns", "i8"), ("rms", "f4"), ("peak", "f4")])

_DRIVERS = {"b210": "uhd,type=b200", "rtlsdr": "rtlsdr", "hackrf": "hackrf", "bladerf": "bladerf"}
_UHD_IMAGES = ("usrp_b200_fw.hex", "usrp_b210_fpga.bin")
_FOREVER_S = 1e6
_PATIENCE_S = 120
_MOST_AWAKE_CORES = 8
_SPIN = """
import os, sys
os.sched_setaffinity(0, [int(sys.argv[1])])
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
while os.getppid() == int(sys.argv[2]):
    pass
"""

# Each becomes RIG_<NAME> in a stand-in's environment.
DEFAULTS = {
    "noise_dbfs": -50.0,  # of this radio's receiver
    "path_db": -34.0,  # from another radio's full scale to this one's
    "leak_db": -34.0,  # from this radio's own transmitter
    "offset_hz": 0.0,  # of this radio's transmit carrier
    "latency_s": 1e-4,  # B210: from a packet's last sample to its arrival at the host
    "tx_latency_s": 0.0,  # B210: from the host to the transmit buffer
    "clock_ppm": 0.0,  # B210: the error of its sample clock
    "transfers": 4,  # HackRF: how many libhackrf keeps queued
}


class Host:
    """Runs programs in the bench's namespace, with only the chosen driver modules in sight."""

    def __init__(self, bench, environment):
        self._bench = bench
        self.environment = environment

    def start(self, *arguments, command=COMMAND, **options):
        """Start `sdr-cr`, or `command`, in the bench's folder. It is killed with the bench."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        # Through `env`, so that a stand-in is loaded only once the namespace is entered.
        settings = [f"{key}={value}" for key, value in self.environment.items()]
        words = [*self._bench.namespace.prefix, "env", *settings, *command, *arguments]
        options = pipes | {"cwd": self._bench.folder} | options
        process = self._bench.stack.enter_context(
            subprocess.Popen(list(map(str, words)), **options)
        )
        self._bench.stack.callback(process.kill)
        return process

    def run(self, *arguments, status=0, **options):
        """Run as `start` does, to the end, and check the exit status."""
        process = self.start(*arguments, **options)
        out, errors = process.communicate(timeout=_PATIENCE_S)
        assert "Traceback" not in errors, errors
        assert process.returncode == status, f"status {process.returncode}: {errors}"
        return subprocess.CompletedProcess(process.args, status, out, errors)

    def call(self, function, *arguments):
        """Run a function, which must import all that it uses. Arguments and result are JSON."""
        script = textwrap.dedent(inspect.getsource(function))
        script += "\nimport json, sys"
        script += f"\nprint(json.dumps({function.__name__}(*json.loads(sys.argv[1]))))"
        done = self.run(json.dumps(arguments), command=[sys.executable, "-c", script], cwd=ROOT)
        return json.loads(done.stdout.splitlines()[-1])


class Radio(Host):
    """A host with one stand-in plugged in, which is the only radio that its programs find."""

    def __init__(self, bench, environment, kind, name, index):
        super().__init__(bench, environment)
        self.name, self._index = name, index
        self.uri = f"soapy:driver={_DRIVERS[kind]}"

    def unplug(self):
        self._bench.controls["unplugged"][0, self._index] = 1

    def plug_in(self):
        self._bench.controls["unplugged"][0, self._index] = 0

    def emissions(self):
        """Return all that it has put on the air, as `EMISSION`s of at most 256 samples each.

        Times are Unix nanoseconds, and full scale is 1. Samples of 0 are left out. A queued
        sample is entered as the radio takes it, so the last times may still lie ahead.
        """
        data = self._read("record")
        return np.frombuffer(data, EMISSION, len(data) // EMISSION.itemsize)

    def bursts(self, pause_s=1e-4):
        """Return `emissions` joined wherever less than `pause_s` lies between them."""
        pieces = self.emissions()
        pauses_ns = pieces["start_ns"][1:] - pieces["end_ns"][:-1]
        joined = []
        for burst in np.split(pieces, 1 + np.flatnonzero(pauses_ns >= pause_s * 1e9)):
            if len(burst):
                power = np.average(burst["rms"] ** 2, weights=burst["end_ns"] - burst["start_ns"])
                span = burst["start_ns"][0], burst["end_ns"][-1]
                joined.append((*span, np.sqrt(power), burst["peak"].max()))
        return np.array(joined, EMISSION)

    def events(self, name):
        """Return the values of one kind of event, in order.

        `tx_late` and `tx_underflow` are in seconds, and `rx_overflow` has no value. A B210 also
        notes `master_clock_hz`, and at each start of a receive stream `clock_zero_unix_s`,
        which added to a timestamp gives the true time.
        """
        lines = (line.split() for line in self._read("events").decode().splitlines())
        return [float(value) for _, event, value in lines if event == name]

    def _read(self, suffix):
        path = self._bench.folder / f"{self.name}.{suffix}"
        return path.read_bytes() if path.exists() else b""


class Bench(contextlib.AbstractContextManager):
    """Raises `UnavailableError` on a machine that cannot run it."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.stack = contextlib.ExitStack()
        self.namespace = self.stack.enter_context(contextlib.closing(Namespace()))
        self.controls = np.memmap(self.folder / "controls", _CONTROLS, "w+", shape=1)
        self.stack.callback((self.folder / "air").unlink, missing_ok=True)
        self._radios = 0

    def __exit__(self, *_):
        self.stack.close()

    def host(self, *module_folders):
        """Return a host with no radio, and with the SoapySDR modules of these folders."""
        environment = {
            "SOAPY_SDR_ROOT": self.folder / "nothing",  # hides the system's modules
            "SOAPY_SDR_PLUGIN_PATH": os.pathsep.join(map(str, module_folders)),
            "DBUS_SYSTEM_BUS_ADDRESS": "unix:path=no-bus",  # Avahi lives outside the namespace
        }
        return Host(self, environment)

    def radio(self, kind, name=None, **settings):
        """Add a `b210`, `rtlsdr`, `hackrf` or `bladerf`, with any of `DEFAULTS` changed.

        `name` is its serial number, of at most 8 characters.
        """
        assert settings.keys() <= DEFAULTS.keys()
        assert self._radios < _MAX_RADIOS
        built, index = build(kind), self._radios
        self._radios += 1
        name = name or f"RIG{index}"
        values = DEFAULTS | settings | {"folder": self.folder, "name": name, "index": index}
        environment = self.host(built.modules).environment | {"LD_PRELOAD": built.stand_in}
        environment |= {f"RIG_{key.upper()}": value for key, value in values.items()}
        if kind == "b210":
            images = environment["UHD_IMAGES_DIR"] = self.folder / f"{name}.images"
            images.mkdir()
            for image in _UHD_IMAGES:
                (images / image).write_text("The stand-in takes any file as an image.\n")
        return Radio(self, environment, kind, name, index)

    def keep_cores_awake(self):
        """Spin on each core, at a priority that yields to all else, until the bench is closed.

        A virtual machine's idle core can take milliseconds to wake, which would stall the
        stand-ins as no hardware stalls.
        """
        for core in sorted(os.sched_getaffinity(0))[:_MOST_AWAKE_CORES]:
            command = [sys.executable, "-S", "-c", _SPIN, str(core), str(os.getpid())]
            self.stack.callback(self.stack.enter_context(subprocess.Popen(command)).kill)

    def primary_on(self, at_unix_s=None, *, duration_s=_FOREVER_S, level_dbfs=-35.0):
        """Switch a white Gaussian primary on, now or later, and return when, in Unix seconds."""
        at_unix_s = time.time() if at_unix_s is None else at_unix_s
        on_ns, count = round(at_unix_s * 1e9), self.controls["spell_count"][0]
        spell = on_ns, on_ns + round(duration_s * 1e9), 10 ** (level_dbfs / 20)
        self.controls["spells"][0, count] = spell
        self.controls["spell_count"] = count + 1  # last, since the radios read as this is written
        return at_unix_s

    def primary_off(self):
        """End every spell of the primary now."""
        ends_ns = self.controls["spells"]["off_ns"][0]
        np.minimum(ends_ns, time.time_ns(), out=ends_ns)
