"""A run in a few labelled lines, for the live view and the closing summary."""

from sdr_cr.messages import FLAGS, Plan, Status
from sdr_cr.views.units import duration, first_clause, in_sentence, percent, printable, scaled

Rows = list[tuple[str, str]]


def source_line(status: Status) -> str:
    run = status.run
    channels = run.settings["source.channels"]
    tuning = f" at {scaled(run.frequency_hz, 'Hz')}" if run.frequency_hz else ""
    rate = scaled(run.settings["source.rate_hz"], "S/s")
    return f"{channels} channel{'s' * (channels > 1)}, {rate}{tuning}"


def plan_line(plan: Plan) -> str:
    if not plan.sensing_samples:
        return f"no sensing; power {plan.power_busy:.3g} of peak"
    return (
        f"sense {plan.sensing_samples:,} samples; power {plan.power_idle:.3g} idle, "
        f"{plan.power_busy:.3g} busy"
    )


def status_rows(status: Status) -> Rows:
    counts, timing = status.counts, status.timing
    frames = max(counts.frames, 1)
    shares = ", ".join(
        f"{count:,} {name} ({100 * count / frames:.0f} %)"
        for name, count in (
            ("idle", counts.idle),
            ("busy", counts.busy),
            ("unknown", counts.unknown),
        )
        if count or name != "unknown"
    )
    predicted, seen = percent(status.plan.outage), status.delivered_outage
    delivered = "" if seen is None else f"{percent(seen)} delivered, "
    rows = [
        ("frames", f"{counts.frames:,}: {shares}"),
        ("plan", plan_line(status.plan)),
        ("outage", f"{predicted} predicted, {delivered}target {percent(status.outage_target)}"),
    ]
    if counts.onsets:
        rows.append(("onsets", f"in {counts.onsets:,} frames the primary came on after the window"))
    if counts.mean_rate is not None:
        rows.append(("rate", f"{counts.mean_rate:.2f} bit/s/Hz expected, over frames with a beam"))
    if counts.mean_measured_sinr_db is not None:
        errors = f"; bit error rate {counts.bit_errors / counts.bits:.2g}" if counts.bits else ""
        rows.append(("link", f"mean SINR {counts.mean_measured_sinr_db:.1f} dB measured{errors}"))
    latencies = map(duration, (timing.latency_p50_s, timing.latency_p99_s, timing.latency_max_s))
    rows.append(("latency", "median {}, 99th percentile {}, worst {}".format(*latencies)))
    margin = f"{timing.realtime_margin or 0:.1f} times real time"
    late = f"{timing.late_frames:,} late for a {duration(timing.budget_s)} budget"
    if status.run.paced:
        rows.append(("margin", f"{margin}; {late}; {timing.dropped_frames:,} dropped"))
    else:
        rows.append(("margin", f"{margin}; unpaced, so no frame is late"))
    if counts.lost_samples is None:
        rows.append(("lost", f"not known for this source; {counts.gaps:,} gaps seen"))
    elif counts.gaps:
        rows.append(("lost", f"{counts.lost_samples:,} samples in {counts.gaps:,} gaps"))
    return rows


def summary(status: Status, extra: Rows) -> str:
    """Return the closing summary as plain text."""
    signal_s = status.counts.samples / status.run.settings["source.rate_hz"]
    rows = [
        ("source", status.run.source),
        ("signal", f"{duration(signal_s)} of {source_line(status)}"),
        *extra,
        *status_rows(status),
    ]
    for index, (flag, count) in enumerate(sorted(status.counts.flags.items())):
        meaning = first_clause(FLAGS[flag])
        rows.append(("" if index else "flags", f"{flag} x {count:,}: {in_sentence(meaning)}"))
    return printable("\n".join(f"{label:<9}{text}" for label, text in rows))
