"""Imports point down docs/architecture.md's table, and light commands stay light."""

import ast
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"__init__", "__main__"},
    {"cli", "api", "notebook"},
    {"campaign"},
    {"views"},
    {"runtime"},
    {"storage"},
    {"transmitter", "simulation"},
    {"sources"},
    {"wire", "soapy"},
    {"user_code"},
    {"receiver"},
    {"noise"},
    {"dsp", "theory"},
    {"frame"},
    {"config"},
    {"text", "outputs", "unwritten", "jit", "jobs"},
    {"messages", "errors", "limits", "arrays", "notices", "children"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
PLAIN = LAYERS[-1]


def imports():
    """Yield each part of the package with each module that it imports, at any depth."""
    for path in (ROOT / "sdr_cr").rglob("*.py"):
        part = path.relative_to(ROOT / "sdr_cr").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((part, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_down():
    edges = {(part, name.split(".")[1]) for part, name in imports() if name.startswith("sdr_cr.")}
    edges = {(a, b) for a, b in edges if b not in (a, "__version__")}
    assert len(edges) > 50
    assert {(a, b) for a, b in edges if RANK[b] <= RANK[a]} == set()
    assert {b for a, b in edges if a == "views"} <= PLAIN


def test_the_receiver_has_no_threads_or_sockets_and_nothing_unpickles_a_file():
    used = {(part, name.split(".")[0]) for part, name in imports()}
    inner = {name for part, name in used if part in ("receiver", "noise", "dsp", "theory")}
    assert not inner & {"threading", "zmq", "socket", "subprocess", "pathlib", "os"}
    assert not {name for _, name in used} & {"pickle", "marshal", "shelve"}


def test_help_and_subscribers_load_no_heavy_library():
    script = """
import sys
from sdr_cr.cli import _build_app
_build_app()
assert "numpy" not in sys.modules
from sdr_cr import TransmitController, control, subscribe
print({"numba", "scipy", "matplotlib"} & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
