"""GNU Radio's own OFDM link, through the real controller and receiver, and their sockets."""

import time

import numpy as np
import pytest

from tests.flowgraphs.test_flowgraphs import FOLDER, PYTHON, compiled
from tests.support import ROOT, free_endpoint, started

__all__ = ["compiled"]


@pytest.mark.slow
def test_a_file_is_delivered_past_a_bursty_primary(compiled, tmp_path, monkeypatch):
    """The air waits for each payload, and lost packets come round again: speed does not matter."""
    monkeypatch.syspath_prepend(ROOT / "examples" / "packets")
    from sockets import serve

    script, feed, data = compiled(FOLDER / "ofdm_link.grc"), free_endpoint(), free_endpoint()
    sent, received = tmp_path / "sent", tmp_path / "received"
    sent.write_bytes(np.random.default_rng(0).bytes(60_001))
    flags = ("--send", sent, "--receive", received, "--feed", feed, "--data-out", data)
    with (
        (tmp_path / "said").open("w") as said,
        started(script, *flags, command=PYTHON, stdout=said, stderr=said) as graph,
    ):
        end_s = time.monotonic() + 300
        bursts, onsets = serve(
            feed, data, lambda: graph.poll() is not None or time.monotonic() > end_s
        )
        assert graph.poll() == 0, (tmp_path / "said").read_text()[-2000:]
    assert received.read_bytes() == sent.read_bytes()
    assert bursts >= 30
    assert onsets >= 1
