"""A sweep's job: use a run's earlier outcome if it still holds, and otherwise make the run.

That choice is the worker's, since only opening a capture shows which files it is made of today.
"""

import platform
import threading
from contextlib import ExitStack, closing

import numba
import numpy as np
import scipy
from msgspec import structs

from sdr_cr.campaign import measuring
from sdr_cr.campaign.fingerprints import fingerprint
from sdr_cr.campaign.fresh_code import freshly_loaded
from sdr_cr.campaign.grid import Run
from sdr_cr.campaign.outcome import Measures, Outcome
from sdr_cr.campaign.watching import Watch, watching
from sdr_cr.errors import RunError, SdrCrError
from sdr_cr.jobs.version import code_digest

_MAX_ERROR_CHARACTERS = 1000  # a researcher's exception may hold a whole array
# A Dask worker may have several threads, but a run changes the state of the whole interpreter.
_ONE_RUN = threading.Lock()


def software() -> str:
    libraries = (f"{module.__name__} {module.__version__}" for module in (np, scipy, numba))
    return ", ".join((code_digest()[:32], f"Python {platform.python_version()}", *libraries))


def carry_out(run: Run, earlier: Outcome | None) -> Outcome | None:
    """Return the run's outcome, or `None` if the `earlier` one still holds."""
    try:
        with _ONE_RUN, measuring.tidying_up():
            return _carry_out(run, earlier)
    except (SdrCrError, OSError) as error:
        text = str(error)
    except (Exception, SystemExit) as error:  # whatever ends one run must not end the others
        text = f"{type(error).__name__}: {error}"
    return Outcome(error=text[:_MAX_ERROR_CHARACTERS] or "The run failed, and gave no reason.")


def _carry_out(run: Run, earlier: Outcome | None) -> Outcome | None:
    with watching() as watch, ExitStack() as stack:
        capture, capture_files = None, []
        if run.capture is not None:
            capture = stack.enter_context(closing(measuring.open_run_capture(run, run.capture)))
            capture_files = sorted(capture.paths)
        for path in capture_files:
            watch.note(path)
        if earlier is not None and _holds(earlier, capture_files):
            return None
        stack.enter_context(freshly_loaded(run.code, watch))
        measures = measuring.replayed(run, capture) if capture else measuring.simulated(run)
    return structs.replace(_outcome(measures, watch), capture_files=capture_files)


def _holds(earlier: Outcome, capture_files: list[str]) -> bool:
    return (
        earlier.software == software()
        and earlier.capture_files == capture_files
        and all(fingerprint(path) == then for path, then in earlier.files.items())
    )


def _outcome(measures: Measures, watch: Watch) -> Outcome:
    files = watch.files()
    if changed := watch.changed():
        raise RunError(f"{changed[0]} changed during the run. Run the sweep again.")
    return Outcome(
        # A NumPy number would print as one.
        measures={k: v.item() if isinstance(v, np.generic) else v for k, v in measures.items()},
        warnings=list(watch.warnings.values()),
        software=software(),
        files=files,
    )
