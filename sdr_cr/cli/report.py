"""`sdr-cr report`."""

import io
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sdr_cr.cli import options


def report(
    log: Annotated[Path, Argument(metavar="LOG", help="What --jsonl wrote.")],
    out: Annotated[Path, Option(metavar="FILE.html", help="The page to write.")],
    truth: Annotated[
        str | None,
        Option(metavar="SIGMF", help="Score the calls against this recording's annotations."),
    ] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Also write every frame as CSV.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Sum a run up on one self-contained page."""
    from sdr_cr.outputs import check_outputs, replacing
    from sdr_cr.sources.files import read_annotations
    from sdr_cr.views.report import page, reading, table
    from sdr_cr.views.report.truth import score

    signatures = (page.SIGNATURE, table.SIGNATURE)
    check_outputs([out, csv], [log, truth], replace=overwrite, routine=signatures)
    reader, embedded = reading.LogReader(log), io.StringIO()
    excerpt = table.Table(embedded, page.EMBEDDED_ROWS, page.EMBEDDED_CHARACTERS)
    with ExitStack() as stack:
        records = excerpt.passing(reader)
        if csv is not None:
            records = table.Table(stack.enter_context(replacing(csv))).passing(records)
        run = reading.summarise(records)
        align = run.run.settings.get("source.align") if run.run else None
        annotations = None if truth is None else read_annotations(truth, align)
    for note in reader.notes:
        logging.getLogger(__name__).warning("%s", note)
    verdict = (
        None
        if annotations is None
        else score(run, [(x.start, x.stop, x.label) for x in annotations])
    )
    html = page.render(str(log), run, reader.notes, verdict, embedded.getvalue(), excerpt.rows)
    with replacing(out) as file:
        file.write(html)
    for label, text in page.verdict_rows(verdict) if verdict else ():
        print(f"{label}: {text}")
    print(f"Wrote {out}: {run.frames:,} frames.")
