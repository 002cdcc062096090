"""examples/packets/dvbt.py: GNU Radio's DVB-T link judges the closed loop."""

import importlib

import numpy as np
import pytest

from tests.hardware.system_gnuradio import gnuradio_command
from tests.support import ROOT


@pytest.mark.slow
def test_dvbt_keeps_its_target_with_a_measured_curve_and_no_feedback(monkeypatch, tmp_path):
    python, *_ = gnuradio_command("")
    monkeypatch.syspath_prepend(ROOT / "examples" / "packets")
    dvbt, rng = importlib.import_module("dvbt"), np.random.default_rng(0)
    link = dvbt.Dvbt(tmp_path, 1500, rng, python)
    rows = link.loss_curve(rng, [4.5, 6.0])
    assert rows[0][1] > 0.02
    assert rows[1][1] == 0
    dvbt.write_loss_curve(tmp_path / "loss.csv", rows)
    result = dvbt.measure(link, tmp_path / "loss.csv")
    assert result.loss <= 1.15 * result.target
    # Silence would keep the target too. An SINR of 6 dB leaves us 7 % of the peak power.
    assert result.mean_power > 0.05
