"""The sdr-cr receiver as a GNU Radio block. Copy it, with its .block.yml, to ~/.grc_gnuradio.

GNU Radio runs under the system's Python and NumPy, so this imports nothing of sdr-cr's: it starts
the command, and talks to it through GNU Radio's own ZeroMQ blocks.
"""

import atexit
import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

from gnuradio import blocks, gr, zeromq

_PR_SET_PDEATHSIG = 1


class Receiver(gr.hier_block2):
    def __init__(self, channels, rate_hz, config="", assignments=(), publish="", command="sdr-cr"):
        size = gr.sizeof_gr_complex
        super().__init__(
            "sdr-cr Receiver",
            gr.io_signature(channels, channels, size),
            gr.io_signature(1, 1, size),
        )
        if shutil.which(command) is None:
            raise RuntimeError(f"{command} was not found. Give the block sdr-cr's full path.")
        self._folder = tempfile.mkdtemp(prefix="sdr-cr-")
        samples, beam, decisions, own = (
            f"ipc://{self._folder}/{name}" for name in ("samples", "beam", "decisions", "publish")
        )
        arguments = [
            command, "run", f"zmq:{samples}", "--channels", str(channels), "--rate", str(rate_hz),
            "--beam-out", f"zmq:{beam}", "--pmt", decisions, "--publish", publish or own, "--quiet",
            *(["--config", config] if config else []),
        ]  # fmt: skip
        for assignment in (*assignments, "source.socket=pull", "source.tags=true"):
            arguments += ["--set", assignment]
        # GNU Radio's own search paths must not lead sdr-cr to the system's older NumPy.
        environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONHOME")}
        self._process = subprocess.Popen(arguments, env=environment, preexec_fn=_end_with_parent)
        atexit.register(self.close)
        while not os.path.exists(f"{self._folder}/beam"):  # the last socket that it binds
            if self._process.poll() is not None:
                raise RuntimeError("sdr-cr did not start. Its message is above.")
            time.sleep(0.05)

        self._interleave = blocks.streams_to_vector(size, channels)
        self._sink = zeromq.push_sink(size, channels, samples, 100, True)
        self._beam = zeromq.sub_source(size, 1, beam, 100, False)
        self._decisions = zeromq.sub_msg_source(decisions, 100)
        for channel in range(channels):
            self.connect((self, channel), (self._interleave, channel))
        self.connect(self._interleave, self._sink)
        self.connect(self._beam, self)
        self.message_port_register_hier_out("decision")
        self.msg_connect(self._decisions, "out", self, "decision")

    def close(self):
        self._process.terminate()
        self._process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)


def _end_with_parent():
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
