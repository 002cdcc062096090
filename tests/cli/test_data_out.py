"""`--data-out`, and the measured figures in the log, through the installed command."""

import json

import numpy as np
import pytest
import zmq

from sdr_cr.cli.replay import replay
from sdr_cr.errors import InputError
from tests.receiver.test_delivery import DUE, FRAME, SETTINGS, builtin, error_db, frame
from tests.support import cli, free_endpoint, records, sets, started

__all__ = ["builtin"]


@pytest.fixture
def capture(tmp_path, builtin):
    """Twelve frames of the transmitter's payload, of which frame 5 has no burst."""
    rng = np.random.default_rng(0)
    air = [frame(rng, x, -99 if k == 5 else 20, 7, 4000) for k, x in enumerate(builtin)]
    np.concatenate(air).astype(np.complex64).tofile(path := tmp_path / "air.cf32")
    return path, "--channels", 4, *sets(SETTINGS)


@pytest.mark.slow
def test_the_recording_the_log_and_the_socket_agree(tmp_path, capture, builtin):
    log = records(cli("replay", *capture, "--jsonl", "-", "--data-out", tmp_path / "data").stdout)
    assert [x["bit_error_rate"] for x in log] == [0] * 5 + [None] + [0] * 6
    samples = np.fromfile(tmp_path / "data.sigmf-data", np.complex64)
    notes = json.loads((tmp_path / "data.sigmf-meta").read_text())["annotations"]
    assert [x["sdr_cr:frame"] for x in notes] == [*range(5), *range(6, 12)]
    stored = {}
    for note in notes:
        k = note["sdr_cr:frame"]
        stored[k] = samples[note["core:sample_start"] :][: note["core:sample_count"]]
        assert note["sdr_cr:first_sample"] == k * FRAME + DUE + 7
        assert note["sdr_cr:measured_sinr_db"] == log[k]["measured_sinr_db"]
        assert log[k]["measured_sinr_db"] == pytest.approx(20, abs=0.6)
        assert error_db(stored[k], builtin[k][:300]) < -18

    data, messages = free_endpoint(), free_endpoint()
    flags = ("--data-out", f"zmq:{data}", "--publish", messages, "--wait-for-subscriber")
    with zmq.Context() as context, context.socket(zmq.SUB) as modem, context.socket(zmq.SUB) as go:
        modem.rcvtimeo, modem.linger, go.linger = 60_000, 0, 0
        modem.subscribe(b"data")
        with modem.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            modem.connect(data)
            with started("replay", *capture, *flags):
                assert monitor.poll(60_000)
                modem.disable_monitor()
                go.subscribe(b"")
                go.connect(messages)
                heard = None
                while heard != 11:
                    header, body = modem.recv_multipart()
                    heard = json.loads(header.removeprefix(b"data "))["frame"]
                    assert body == stored[heard].tobytes()


@pytest.mark.parametrize(
    ("flags", "said"), [({"data_out": "-"}, "boundaries"), ({"listen": True}, "--listen")]
)
def test_what_cannot_carry_frames_is_refused(tmp_path, capture, flags, said):
    with pytest.raises(InputError, match=said):
        replay(
            [str(capture[0])], channels=4, rate="1e6", **{"data_out": str(tmp_path / "x")} | flags
        )
