"""`sdr-cr evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from sdr_cr.cli import options
from sdr_cr.cli.progress import progress


def evaluate(
    out: Annotated[Path, Option(metavar="DIR", help="Where the PNG and CSV files go.")],
    overwrite: options.Overwrite = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Reproduce the paper's figures, with the exact design beside it. Defaults to its Table I."""
    from sdr_cr.config import load_settings
    from sdr_cr.outputs import check_outputs, make_folder
    from sdr_cr.simulation import evaluation
    from sdr_cr.views import figures

    base = load_settings(None, evaluation.PAPER_SETTINGS)
    settings = options.build_settings(config, assignments, base=base)
    make_folder(out)
    paths = [out / f"{name}.{kind}" for name in figures.NAMES for kind in ("png", "csv")]
    check_outputs(paths, [config], replace=overwrite, routine=figures.SIGNATURES)
    with progress("Evaluating") as update:
        for name, columns in evaluation.evaluate(settings, update, scheduler).items():
            figures.write_figure(out, name, columns)
    print("\n".join(map(str, paths)))
