"""The `sdr-cr` command: one thin module per command, with heavy imports inside the command."""

import gc
import importlib
import logging
import os
import sys
from typing import Annotated

import typer

from sdr_cr import __version__
from sdr_cr.cli.signals import exit_on_signals
from sdr_cr.cli.stderr import HANDLER, say
from sdr_cr.cli.streams import standard_streams
from sdr_cr.errors import InputError, SdrCrError
from sdr_cr.notices import RECENT

# Each is a module of this package with a function of the same name.
_COMMANDS = (
    "demo",
    "init",
    "replay",
    "run",
    "design",
    "simulate",
    "sweep",
    "evaluate",
    "devices",
    "check",
    "calibrate",
    "record",
    "transmit",
    "keys",
    "monitor",
    "report",
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sdr-cr {__version__}")
        raise typer.Exit


def _common_flags(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _build_app() -> typer.Typer:
    app = typer.Typer(
        help="Sense a shared band, form a beam, and set a transmit power that protects the "
        "primary user. Start with: sdr-cr demo",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_common_flags)
    for name in _COMMANDS:
        app.command()(getattr(importlib.import_module(f"sdr_cr.cli.{name}"), name))
    return app


def main() -> None:
    """Run a command. Exit status 2 is bad input, 1 a failure while running."""
    # The matrices are tiny: BLAS threads would only spin on the cores that the stream needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000)  # collecting among the libraries as they load finds nothing
    exit_on_signals()
    logger = logging.getLogger("sdr_cr")
    logger.addHandler(HANDLER)
    logger.addHandler(RECENT)
    logger.setLevel(logging.INFO)
    try:
        with standard_streams():
            _build_app()()
    except SdrCrError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        say(f"error: {error}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # nor does collecting on the way out
