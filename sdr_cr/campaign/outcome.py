"""What a run leaves behind."""

import msgspec

from sdr_cr.campaign.fingerprints import Fingerprint

Measures = dict[str, int | float | None]  # by the table's column; None if no frame bore on it

_SHARED = ("frames", "busy_share", "idle_share", "unknown_share", "mean_power_scale")
REPLAYED = (*_SHARED, "outage_target", "predicted_outage", "delivered_outage", "expected_rate")
SIMULATED = (
    *_SHARED,
    "outage_target",
    "predicted_outage",
    *(
        name + end
        for name in ("outage", "rate", "detection", "false_alarm")
        for end in ("", "_low", "_high")
    ),
)
# Each is drawn to a PNG of its own name, with this label.
PLOTTED = {
    "busy_share": "Share of frames called busy",
    "idle_share": "Share of frames called idle",
    "mean_power_scale": "Secondary's mean power (fraction of peak)",
    "outage": "Primary's outage, with its 95 % interval",
    "rate": "Secondary's rate (bit/s/Hz), with its 95 % interval",
    "delivered_outage": "Primary's outage, as the receiver estimates it",
    "expected_rate": "Secondary's expected rate (bit/s/Hz)",
}


class Outcome(msgspec.Struct, kw_only=True):
    """A run's measures or its error, and what must be the same for them to be used again."""

    measures: Measures = {}
    warnings: list[str] = []
    error: str = ""
    software: str = ""  # a digest of sdr-cr, and the versions of what it computes with
    files: dict[str, Fingerprint | None] = {}  # every file that was read, by its path
    capture_files: list[str] = []  # those of them that made up the capture
