"""The primary's link as a user states it: in dBm, in files, and through every command."""

import json
import zipfile

import numpy as np
import pytest

import sdr_cr
from sdr_cr import InputError, load_settings
from sdr_cr.config import override
from sdr_cr.config.link_files import read_loss_curve
from sdr_cr.config.loading import as_overrides
from tests.support import cli, gaussian, records, sets

DBM = {"primary.noise_dbm": -100, "primary.signal_dbm": -85, "primary.path_loss_db": 80}
CABLE = {"primary.fading": "none", "primary.antennas": 1}
CURVE = "sinr_db,loss\n0,1\n3,0.1\n6,0\n"
SLOW = {"source.rate_hz": 1e5}


def test_levels_in_dbm_follow_the_peak_power_and_survive_being_written_out():
    settings = override(load_settings(None, DBM), {"secondary.peak_power_dbm": -5})
    assert (settings.primary.snr_db, settings.primary.inr_db) == (15, 15)
    assert load_settings(None, as_overrides(settings)) == settings
    later = override(settings, {"primary.inr_db": 7, "primary.noise_dbm": -95}).primary
    assert (later.snr_db, later.inr_db, later.path_loss_db) == (10, 7, None)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (DBM | {"primary.snr_db": 10}, "primary.snr_db and primary.signal_dbm both"),
        (DBM | {"primary.inr_db": 10}, "primary.inr_db and primary.path_loss_db both"),
        (DBM | {"primary.path_loss_db": -80}, "Check their signs"),
        ({"primary.signal_dbm": -80}, "needs primary.noise_dbm"),
        ({"primary.fading": "rician"}, "needs primary.k_factor_db"),
        ({"primary.inr_limit_db": -6, "design.model": "paper"}, "only an SINR threshold"),
        ({"primary.inr_limit_db": -6, "primary.loss_curve": "x.csv"}, "Set one of them"),
        ({"primary.loss_curve": "/dev/stdin"}, "not a file"),
        ({"primary.loss_curve": [[0, 1], [3, 2]]}, "Row 2 of primary.loss_curve"),
    ],
)
def test_a_budget_that_is_not_whole_is_refused_with_its_mend(values, words):
    with pytest.raises(InputError, match=words):
        sdr_cr.outage(load_settings(None, values), 1)


@pytest.mark.parametrize(
    "text",
    [
        CURVE,
        "\ufeffLoss;SINR_dB;packets\r\n0;6;99\r\n0,1;3;99\r\n1;0;99\r\n",
        "# sinr_db loss\n0.0e0 1.0e0\n3.0 1e-1\n\n6 0\n",
        '"sinr_db","loss"\n0,100%\n3,10 %\n6,0%\n',
    ],
)
def test_a_loss_curve_is_read_as_people_save_it(text, tmp_path):
    (tmp_path / "loss.csv").write_text(text, newline="")
    assert read_loss_curve(str(tmp_path / "loss.csv")).tolist() == [[0, 1], [3, 0.1], [6, 0]]


def test_a_loss_that_rises_by_chance_counts_at_every_lower_sinr():
    assert read_loss_curve([(0, 1), (3, 0.01), (4, 0.02), (5, 0)])[:, 1].tolist() == [
        1,
        0.02,
        0.02,
        0,
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sinr_db,loss\n0,100\n3,10\n", "Line 2 .* its % sign"),
        ("sinr_db,loss\n0,1\n3,n/a\n", "Line 3 .* has the loss 'n/a'"),
        ("sinr_db,loss\n0,0\n3,0.9\n6,1\n", "Line 3 .* not of those that arrive"),
        ("snr,per\n0,1\n", "no columns sinr_db and loss"),
        ("sinr_db,loss\n0,1\n", "two SINRs"),
    ],
)
def test_a_bad_loss_curve_is_refused_with_its_row(text, words, tmp_path):
    (tmp_path / "loss.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_loss_curve(str(tmp_path / "loss.csv"))


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"h_pp": np.ones((9, 2))}, "has no h_sp"),
        ({"h_pp": np.ones((9, 2)), "h_sp": np.ones((8, 2))}, r"h_sp is \(8, 2\)"),
        ({"h_pp": np.ones((2, 99)), "h_sp": np.ones((2, 99))}, r"Save it as \(draws, antennas\)"),
        ({"h_pp": np.ones(3), "h_sp": np.array([1, 1, np.nan])}, "Row 2 of h_sp"),
        ({"h_pp": np.zeros(3), "h_sp": np.ones(3)}, "all zeros"),
        ({"h_pp": np.array([{}]), "h_sp": np.ones(1)}, "not a whole .npz file of numbers"),
    ],
)
def test_a_bad_channel_file_is_refused(arrays, words, tmp_path):
    np.savez(path := tmp_path / "h.npz", **arrays)
    with pytest.raises(InputError, match=words):
        sdr_cr.outage(load_settings(None, {"primary.channel_file": path}), 1)


def test_a_file_over_64_mib_is_refused_even_if_it_is_packed_small(tmp_path):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(65 << 20)
    with zipfile.ZipFile(tmp_path / "packed.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
        z.write(tmp_path / "big", "h_pp.npy")
        z.writestr("h_sp.npy", b"")
    for key, name in ("loss_curve", "big"), ("channel_file", "big"), ("channel_file", "packed.npz"):
        with pytest.raises(InputError, match="64 MiB"):
            sdr_cr.outage(load_settings(None, {f"primary.{key}": tmp_path / name}), 1)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"primary.antennas": 1, "primary.snr_db": 15}, 'set primary.fading = "none"'),
        (
            CABLE | DBM | {"primary.signal_dbm": -99},
            "too low for primary.sinr_threshold_db: check primary.signal_dbm",
        ),
        (CABLE | {"primary.shadowing_db": 8}, "check primary.shadowing_db"),
        (CABLE | {"primary.loss_curve": [[0, 1], [5, 0.1]]}, "primary.loss_curve never falls"),
    ],
)
def test_an_infeasible_budget_names_its_likeliest_mend(values, words, caplog):
    sdr_cr.Receiver(load_settings(None, values | SLOW))
    assert words in caplog.text


def test_design_shows_wrong_levels_draws_the_curve_and_names_only_what_matters(tmp_path):
    values = CABLE | DBM | {"primary.shadowing_db": 1, "design.mode": "underlay"}
    done = cli("design", "--json", "--plot", tmp_path / "f.svg", *sets(values))
    plan = json.loads(done.stdout)
    for row in plan["wrong_levels"]:
        error_db, power = row["error_db"], plan["power_busy"]
        for name, key, level in (
            ("secondary_louder", "primary.path_loss_db", 80 - error_db),
            ("primary_fainter", "primary.signal_dbm", -85 - error_db),
        ):
            wanted = sdr_cr.outage(load_settings(None, values | {key: level}), power)
            assert row[name] == pytest.approx(wanted, rel=1e-3)
    assert [row["error_db"] for row in plan["wrong_levels"]] == [1, 3]
    assert "<svg" in (tmp_path / "f.svg").read_text()
    assert "primary.sinr_threshold_db" in done.stderr
    assert not any(f"primary.{x}" in done.stderr for x in ("correlation", "snr_db", "inr_db"))
    assert ".png, .svg or .pdf" in cli("design", "--plot", tmp_path / "f.txt", status=2).stderr


def test_a_recording_replays_its_budget_after_the_loss_curve_has_gone(tmp_path):
    (tmp_path / "loss.csv").write_text(CURVE)
    values = CABLE | DBM | SLOW | {"primary.loss_curve": "loss.csv", "primary.packet_s": 1e-3}
    run = "run", "sim:", "--frames", 30, "--record", "air", "--jsonl", "live.jsonl"
    cli(*run, "--publish", "tcp://127.0.0.1:*", *sets(values), cwd=tmp_path)
    (tmp_path / "loss.csv").unlink()
    cli("replay", "air.sigmf-meta", "--jsonl", "again.jsonl", cwd=tmp_path)
    live, again = (records((tmp_path / f"{x}.jsonl").read_text()) for x in ("live", "again"))
    assert [x["power_scale"] for x in live] == [x["power_scale"] for x in again]
    assert live[0]["underlay_power_scale"] == pytest.approx((10**0.96 - 1) / 100, rel=1e-3)


def test_a_running_receiver_takes_a_new_budget_and_a_file_that_has_changed(tmp_path):
    receiver = sdr_cr.Receiver(load_settings(None, SLOW | {"sensing.noise_dbfs": -50}))
    noise = (10**-2.5 * gaussian(np.random.default_rng(0), 2000, 4)).astype(np.complex64)
    for edge_db in (3, 9):
        (tmp_path / "loss.csv").write_text(f"sinr_db,loss\n{edge_db - 1},1\n{edge_db},0\n")
        receiver.update(CABLE | DBM | {"primary.loss_curve": str(tmp_path / "loss.csv")})
        wanted = (10 ** ((15 - edge_db + 0.02) / 10) - 1) / 100
        assert receiver.feed(noise)[0].underlay_power_scale == pytest.approx(wanted, rel=1e-3)
    with pytest.raises(InputError, match="k_factor_db"):
        receiver.update({"primary.fading": "rician"})
    receiver.update({"primary.outage_target": 0.5})
    assert receiver.feed(noise)[0].underlay_power_scale > 1.1 * wanted


def test_a_request_needs_no_loss_curve_that_has_gone_and_quotes_no_file(tmp_path, caplog):
    (path := tmp_path / "loss.csv").write_text(CURVE)
    receiver = sdr_cr.Receiver(load_settings(None, SLOW | CABLE | {"primary.loss_curve": path}))
    path.write_text("a secret")
    with pytest.raises(InputError, match="own output says why") as refusal:
        receiver.update({"primary.loss_curve": path})
    assert "secret" in caplog.text
    assert "secret" not in str(refusal.value)
    path.unlink()
    receiver.update({"primary.inr_db": 20, "primary.feedback": {"sent": 0, "lost": 0}})
    (decision,) = receiver.feed(np.ones((2000, 4), np.complex64))
    assert decision.underlay_power_scale == pytest.approx((10**0.46 - 1) / 100, rel=1e-3)


def test_design_allows_for_packets_without_a_length_of_burst():
    plain, packets = (
        sdr_cr.design(load_settings(None, SLOW | CABLE | DBM | {"primary.packet_s": length_s}))
        for length_s in (None, 0.1)
    )
    assert packets.rate < 0.8 * plain.rate
