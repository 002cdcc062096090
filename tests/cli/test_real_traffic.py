"""Real captures, repeated for a minute, and scored from their own bursts' timing."""

import numpy as np
import pytest

from sdr_cr import read_capture
from tests.cli.test_detection import M_BUS, NB_IOT
from tests.support import cli, records, shared
from tests.traffic import true_outage

CAPTURES = {
    "NB-IoT": ("nbiot/V16-beacon-NB-IoT-uplink.sigmf-meta", NB_IOT, 32768, np.int16, "ci16"),
    "M-Bus": ("wmbus/rtlsdr_868.950M_1M6_samples2.cu8", M_BUS, 128, np.int8, "ci8"),
}


def scored_and_delivered(name, folder, seconds=60):
    """Return the outage that the published powers would cause, and the run's own estimate of it."""
    path, bursts, scale, stored, suffix = CAPTURES[name]
    samples, rate_hz = read_capture(shared(f"captures/{path}"))
    # The NB-IoT capture is a whole number of frames long. A few more quiet samples move each
    # repeat against the frames, as real traffic does.
    samples = np.concatenate([samples, samples[:1237]])
    repeats, file = int(np.ceil(seconds * rate_hz / len(samples))), folder / f"long.{suffix}"
    file.write_bytes((samples.view(np.float32) * scale).astype(stored).tobytes() * repeats)
    log = records(cli("replay", file, "--rate", rate_hz, "--jsonl", "-").stdout)
    file.unlink()
    spans = (len(samples) * np.arange(repeats)[:, None, None] + bursts).reshape(-1, 2)
    on_before = np.append(0, np.repeat(np.diff(spans).cumsum(), 2)[:-1])

    def on(starts, stops):
        return np.interp(stops, spans.ravel(), on_before) - np.interp(
            starts, spans.ravel(), on_before
        )

    start, length, power = (
        np.array([x[key] for x in log]) for key in ("start_sample", "frame_samples", "power_scale")
    )
    burst = start + [x["sensing_samples"] + x["guard_samples"] for x in log]
    outage = on(start, burst).sum() * true_outage(0.0) + on(burst, start + length) @ true_outage(
        power
    )
    return outage / on(start, start + length).sum(), log[-1]["delivered_outage"], power.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", CAPTURES)
def test_the_target_holds_on_a_real_primary(name, tmp_path):
    scored, delivered, mean_power = scored_and_delivered(name, tmp_path)
    print(scored, delivered, mean_power)
    assert scored <= 0.022
    assert delivered >= 0.9 * scored
    assert mean_power > 0.18  # what underlay would give
