"""Decisions to order: frames of 20 ms at 1 MHz, with 2 ms of sensing and 2 ms of guard."""

from sdr_cr.messages import Decision, Onset, Timing

START_S = 1000.0
DEVICE_NS = 5_000_000_000


def decision(frame=0, **changes):
    fields = {
        "schema": 1,
        "run_id": "ours",
        "sequence": frame,
        "frame": frame,
        "start_sample": 20_000 * frame,
        "rate_hz": 1e6,
        "frame_samples": 20_000,
        "sensing_samples": 2000,
        "guard_samples": 2000,
        "pilot_samples": 64,
        "next_sensing_samples": 2000,
        "occupancy": "idle",
        "energy_dbfs": -50.0,
        "threshold_dbfs": -49.0,
        "noise_dbfs": -50.0,
        "power_scale": 1.0,
        "power_dbm": 0.0,
        "predicted_outage": 0.02,
        "outage_target": 0.02,
        "flags": [],
        "timing": Timing(
            frame_start_unix_s=START_S + 0.02 * frame,
            device_time_ns=DEVICE_NS + 20_000_000 * frame,
        ),
    }
    return Decision(**fields | changes)


def bold(frame=0, **changes):
    """A decision whose power counts on a reaction within 2 ms."""
    return decision(frame, **{"reaction_s": 0.002, "underlay_power_scale": 0.2} | changes)


def onset(frame=0, sequence=0, at=8000, **changes):
    """The primary was off until sample `at` of the frame, and was noticed 200 samples later."""
    fields = {
        "schema": 1,
        "run_id": "ours",
        "sequence": sequence,
        "frame": frame,
        "start_sample": 20_000 * frame,
        "quiet_sample": 20_000 * frame + at,
        "onset_sample": 20_000 * frame + at + 200,
        "onset_power_scale": 0.1,
    }
    return Onset(**fields | changes)
