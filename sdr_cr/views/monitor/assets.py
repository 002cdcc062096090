"""The files that the page loads. All are on this machine, so it works with no internet."""

import importlib.util
from pathlib import Path

from sdr_cr.errors import InputError


def plotting_library() -> Path:
    """Return plotly.js, as the optional `plotly` package ships it."""
    spec = importlib.util.find_spec("plotly")
    if spec is not None and spec.origin is not None:
        path = Path(spec.origin).parent / "package_data" / "plotly.min.js"
        if path.exists():
            return path
    raise InputError(
        "The monitor needs Plotly. Install it with `pip install plotly`, "
        "or install sdr-cr with its `monitor` extra."
    )


def assets() -> dict[str, tuple[str, bytes]]:
    """Map each URL path to its content type and content."""
    here = Path(__file__).parent
    return {
        "/": ("text/html", (here / "index.html").read_bytes()),
        "/monitor.js": ("text/javascript", (here / "monitor.js").read_bytes()),
        "/plotly.js": ("text/javascript", plotting_library().read_bytes()),
    }
