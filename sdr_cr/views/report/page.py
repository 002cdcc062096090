"""The report's HTML. It has no script, and every text from a log or annotation is escaped."""

import base64
import datetime
import json
import shlex
from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby

import numpy as np

from sdr_cr.messages import FLAGS, RunInfo
from sdr_cr.views.report import plots
from sdr_cr.views.report.reading import OCCUPANCIES, RunLog
from sdr_cr.views.report.truth import Verdict
from sdr_cr.views.units import duration, percent, scaled

SIGNATURE = b"<!doctype html><!-- sdr-cr report -->"
# Of the CSV in the page. That many rows fit with one band; a row with sub-bands may take 100 kB.
EMBEDDED_ROWS, EMBEDDED_CHARACTERS = 10_000, 4_000_000
_SHOWN_CHANNELS = 12
_HEAD = """
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<link rel="icon" href="data:,"><title>sdr-cr run report</title><style>
body { max-width: 1040px; margin: 24px auto; padding: 0 16px; color: #1b1f24;
  font: 15px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 24px; margin-bottom: 0; } h2 { font-size: 17px; margin: 22px 0 4px; }
svg { width: 100%; height: auto; } table { border-collapse: collapse; }
th, td { text-align: left; padding: 3px 22px 3px 0; border-bottom: 1px solid #e6e9ed; }
pre { background: #f3f5f7; padding: 10px; white-space: pre-wrap; font-size: 13px; }
.note { background: #fff1cc; padding: 6px 10px; border-radius: 6px; }
</style></head><body><h1>sdr-cr run report</h1>
"""


def _tag(name: str, text: object, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(str(text))}</{name}>\n"


def _table(rows: Iterable[Sequence[object]], heading: Sequence[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in heading)] * bool(heading)
    lines += ["".join(_tag("td", cell) for cell in row) for row in rows]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>\n"


def _share(count: int, total: int) -> str:
    return f"{percent(count / total)} ({count:,} of {total:,})" if total else "no such frames"


def _outage(log: RunLog) -> str:
    predicted, target = (log.columns[x].mean() for x in ("predicted_outage", "outage_target"))
    ledger = log.last.delivered_outage
    delivered = "" if ledger is None else f"{percent(ledger)} delivered by the ledger's estimate, "
    planned = f"{percent(predicted)} predicted on average"
    return f"{delivered}{planned}, against a target of {percent(target)}"


def _overview(log: RunLog) -> list[tuple[str, str]]:
    columns, first = log.columns, log.first
    frame_s = first.frame_samples / first.rate_hz
    calls = np.bincount(columns["occupancy"].astype(np.intp), minlength=3) / log.frames
    rows = [
        ("Frames", f"{log.frames:,} of {duration(frame_s)}, at {scaled(first.rate_hz, 'S/s')}"),
        (
            "Occupancy",
            ", ".join(f"{percent(x)} {k}" for x, k in zip(calls, OCCUPANCIES, strict=True)),
        ),
        ("Mean power", f"{columns['power_scale'].mean():.3g} of peak"),
        ("Primary's outage", _outage(log)),
    ]
    if onsets := len(log.known("onset_sample")):
        rows.append(("Onsets", f"{onsets:,}, in which the primary came on after the window"))
    if (missing := log.last.frame - first.frame + 1 - log.frames) > 0:
        rows.append(("Frames with no record", f"{missing:,}: lost, or dropped to catch up"))
    if len(rates := log.known("expected_rate")):
        rows.append(("Expected rate", f"{rates.mean():.2f} bit/s/Hz over {len(rates):,} beams"))
    if len(levels_db := log.known("measured_sinr_db")):
        rows.append(("Measured SINR", f"{levels_db.mean():.1f} dB, the mean of the frames' levels"))
    if len(errors := log.known("bit_error_rate")):
        rows.append(("Bit error rate", f"{errors.mean():.2g}, the mean of {len(errors):,} frames"))
    if len(latencies_s := log.known("latency_s")):
        marks = map(duration, np.quantile(latencies_s, [0.5, 0.99, 1]))
        rows.append(("Decision latency", "median {}, 99th percentile {}, worst {}".format(*marks)))
    for flag, count in log.flag_counts.items():
        rows.append((f"Flag {flag}", f"{count:,} frames. {FLAGS.get(flag, '')}"))
    return rows


def verdict_rows(verdict: Verdict) -> list[tuple[str, str]]:
    return [
        ("Detection", f"{_share(verdict.detected, verdict.inside)} called busy"),
        ("Kept from the idle power", _share(verdict.protected, verdict.inside)),
        ("False alarm", f"{_share(verdict.false_alarms, verdict.outside)} not called idle"),
    ]


def _truth(verdict: Verdict) -> str:
    rows = [(label, f"{a:.4g}", f"{b:.4g}", *counts) for label, a, b, *counts in verdict.each]
    heading = ("Annotation", "From (s)", "To (s)", "Windows inside", "Called busy")
    return (
        _tag("h2", "Against the annotations")
        + _table(verdict_rows(verdict))
        + _tag(
            "p",
            "A window that partly overlaps an annotation counts neither way. "
            "A signal that nobody annotated counts as a false alarm.",
        )
        + f"<details>{_tag('summary', f'The first {len(rows)}, one by one')}"
        + f"{_table(rows, heading)}</details>"
    )


def _channels(log: RunLog) -> str:
    if not log.subbands.times_s:
        return ""
    centre_hz = log.run.frequency_hz if log.run else None
    rows = [
        (channel.band(centre_hz), percent(channel.busy_share), channel.times())
        for channel in log.channel_use.channels()
    ]
    heading = ("Frequency" if centre_hz else "Offset from centre", "Busy", "When")
    listing = _table(rows[:_SHOWN_CHANNELS], heading) if rows else _tag("p", "None.")
    if rest := rows[_SHOWN_CHANNELS:]:
        summary = _tag("summary", f"{len(rest)} more, which were busy less often")
        listing += f"<details>{summary}{_table(rest, heading)}</details>"
    note = "Neighbouring sub-bands that were busy at the same times are listed as one channel."
    return _tag("h2", "Channels in use") + listing + _tag("p", note)


def _recipe(run: RunInfo | None) -> str:
    if run is None:
        return _tag("p", "The log's first record is missing, and the settings with it.")
    lines = []
    for section, items in groupby(run.settings.items(), lambda item: item[0].partition(".")[0]):
        lines += ["", f"[{section}]"]
        lines += [f"{k.partition('.')[2]} = {json.dumps(v, ensure_ascii=False)}" for k, v in items]
    seconds = min(max(run.started_unix_s, 0), 1e11)
    started = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    facts = [
        ("Started", f"{started:%Y-%m-%d %H:%M:%S} UTC"),
        ("Noise reference", run.noise_reference),
        ("Versions", ", ".join(f"{name} {version}" for name, version in run.versions.items())),
    ]
    return (
        _tag("pre", shlex.join(run.command))
        + _table(facts)
        + f"<details>{_tag('summary', 'Every setting, as a file for --config')}"
        + _tag("pre", "\n".join(lines[1:]), ' id="settings"')
        + "</details>"
    )


def render(
    name: str, log: RunLog, notes: list[str], verdict: Verdict | None, table: str, table_rows: int
) -> str:
    """Return the page. `table` is the CSV of the first `table_rows` frames."""
    source = f"{log.run.source}, logged in {name}" if log.run else name
    rows = "every frame" if log.frames == table_rows else f"the first {table_rows:,} frames"
    encoded = base64.b64encode(table.encode()).decode()
    link = f' download="frames.csv" href="data:text/csv;base64,{encoded}"'
    figures = plots.draw(log, verdict.spans_s if verdict else None)
    parts = [
        SIGNATURE.decode() + _HEAD,
        _tag("p", source),
        *(_tag("p", note, ' class="note"') for note in notes),
        _table(_overview(log)),
        _channels(log),
        _truth(verdict) if verdict else "",
        *(_tag("h2", title) + svg for title, svg in figures),
        _tag("h2", "To repeat this run"),
        _recipe(log.run),
        _tag("h2", "Data"),
        f"<p>{_tag('a', f'Download {rows} as CSV', link)} (report --csv FILE writes them all).</p>",
        "</body></html>\n",
    ]
    return "".join(parts)
