"""The control socket, and who may reach a run."""

import json

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from sdr_cr import InputError, RunError, control, design, load_settings, subscribe
from sdr_cr.wire.codec import decode
from sdr_cr.wire.server import check_bind
from tests.bands import band, listener, write_capture
from tests.support import cli, free_endpoint, started

BAD_REQUESTS = [
    b"",
    b"\xff\x00garbage",
    b"[1]",
    b"{}",
    b"[" * 100_000,
    b'{"primary.outage_target": 2}',
    b'{"primary.outage_target": NaN}',
    b'{"primary.outage_target": 1e999}',
    b'{"primary.outage_target": 0.3, "frame.duration_s": 1}',
    b'{"primary.outage_target": 0.3, "h_ss": [[1, 0]]}',
    b'{"primary.outage_target": 0.3, "primary.r_pp": [[1, 2], [2, 1]]}',
    b'{"h_ss": [[0, 0], [0, 0]]}',
    b'{"h_ss": [[1, 0], "a"]}',
]


@pytest.fixture
def replay(tmp_path):
    arguments = write_capture(tmp_path / "x.cf32", band([1] * 3000, 2))
    slow = ("--rate", "2e4", "--set", "frame.duration_s=0.05", "--realtime")
    stated = ("--set", "sensing.noise_dbfs=-40", "--set", "design.replan=false")
    return [word for word in arguments if word != "--listen"] + [*slow, *stated]


def first(messages, wanted):
    return next(message for message in messages if wanted(message))


def test_changes_take_effect_and_bad_requests_change_nothing(replay):
    out, port = free_endpoint(), free_endpoint()
    with started(*replay, "--publish", out, "--control", port), zmq.Context() as context:
        before = next(subscribe(out, timeout_s=90))
        with context.socket(zmq.REQ) as asking, context.socket(zmq.DEALER) as rude:
            for socket in (asking, rude):
                socket.linger, socket.rcvtimeo = 0, 20_000
                socket.connect(port)
            rude.send_multipart([b"no", b"envelope"])
            rude.send(b"x" * (2 << 20))
            for request in BAD_REQUESTS:
                asking.send(request)
                reply = json.loads(asking.recv())
                assert not reply["ok"], request
                assert reply["error"].endswith(".")
        later = first(subscribe(out, timeout_s=20), lambda x: x.frame > before.frame + 15)
        assert (later.outage_target, later.power_scale) == (0.02, before.power_scale)
        with pytest.raises(InputError, match="not Hermitian"):
            control(port, {"primary.r_sp": np.array([[1, 1j], [1j, 1]])})

        changes = {
            "primary.outage_target": 0.05,
            "primary.r_pp": np.eye(3),
            "primary.r_sp": 2 * np.eye(3),
        }
        control(port, changes | {"h_ss": np.array([0.1, 0.1j])})
        changed = first(subscribe(out, timeout_s=20), lambda x: x.outage_target == 0.05)
        stated = {"source.rate_hz": 2e4, "source.channels": 2, "frame.duration_s": 0.05}
        planned = design(load_settings(None, stated | changes)).power_busy
        # The next frame obeys under the old window, and the new plan follows.
        assert 0 < changed.power_scale <= changed.underlay_power_scale < before.underlay_power_scale
        final = first(
            subscribe(out, timeout_s=20),
            lambda x: x.power_scale != changed.power_scale or x.frame > changed.frame + 400,
        )
        assert final.power_scale == pytest.approx(planned)
        assert next(subscribe(out, "beam", timeout_s=20)).weights is not None


@pytest.mark.slow
def test_without_a_key_a_secured_run_can_be_neither_read_nor_controlled(replay, tmp_path):
    ours, theirs, out, port = (
        tmp_path / "ours",
        tmp_path / "theirs",
        free_endpoint(),
        free_endpoint(),
    )
    for folder in (ours, theirs):
        cli("keys", folder)
    assert (ours / "server.key_secret").stat().st_mode & 0o077 == 0
    assert "already holds keys" in cli("keys", ours, status=2).stderr
    # The server's public key is no secret, and must not be enough.
    (theirs / "server.key").write_bytes((ours / "server.key").read_bytes())
    with started(*replay, "--publish", out, "--control", port, "--keys", ours) as process:
        next(subscribe(out, keys=ours, timeout_s=90))
        for keys in (None, theirs):
            assert list(subscribe(out, ("decision", "status"), keys=keys, timeout_s=1)) == []
            with pytest.raises(RunError):
                control(port, {"primary.outage_target": 0.5}, keys=keys, timeout_s=1)
        assert next(subscribe(out, keys=ours, timeout_s=20)).outage_target == 0.02
        control(port, {"primary.outage_target": 0.01}, keys=ours)
        first(subscribe(out, keys=ours, timeout_s=20), lambda x: x.outage_target == 0.01)
        process.terminate()
        assert process.wait(20) == 0


@pytest.mark.parametrize(
    "endpoint", ["tcp://*:1", "tcp://0.0.0.0:1", "eth0:1", "tcp://[::]:1", "udp://127.0.0.1:1"]
)
def test_a_bind_beyond_loopback_needs_keys_or_consent(endpoint, tmp_path):
    with pytest.raises(InputError, match="--insecure"):
        check_bind(endpoint, None, insecure=False)
    assert check_bind(endpoint, tmp_path, False) == check_bind(endpoint, None, True)


@pytest.mark.parametrize("flag", ["--publish", "--control", "--pmt"])
def test_each_socket_keeps_that_rule(replay, flag):
    assert "--keys" in cli(*replay, flag, "tcp://*:1", status=2).stderr


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=1)
    ),
)


@pytest.fixture(scope="module")
def receiver():
    return listener(2, sensing__noise_dbfs=-40)


@given(
    st.dictionaries(
        st.sampled_from(
            ["h_ss", "primary.r_pp", "primary.outage_target", "primary.snr_db", "primary.antennas"]
        ),
        JSON,
    )
)
def test_any_request_is_refused_or_leaves_a_safe_plan(receiver, request_):
    try:
        receiver.update(request_)
    except InputError:
        return
    decision = receiver.feed(band([0] * 3, 2).reshape(-1, 2))[-1]
    assert decision.power_scale == 0 or decision.predicted_outage <= decision.outage_target


@given(
    st.sampled_from([b"decision ", b"beam ", b"status ", b""]),
    st.binary(max_size=40) | JSON.map(lambda x: json.dumps(x).encode()),
)
def test_garbage_is_not_a_message(topic, body):
    with pytest.raises(InputError):
        decode(topic + body)
