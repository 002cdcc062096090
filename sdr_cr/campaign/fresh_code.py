"""Loading a researcher's code for one run only.

A worker makes many runs, and on a cluster it may live for days. If the code stayed loaded, an edit
would go unseen, and what it remembers would make a row depend on the runs before it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from sdr_cr import user_code
from sdr_cr.campaign.watching import Watch, is_library
from sdr_cr.user_code import UserCode


@contextmanager
def freshly_loaded(code: UserCode, watch: Watch) -> Iterator[None]:
    """Load `code`, and at the end unload it and the researcher's modules that it imported."""
    if not code.files:
        yield
        return
    for path in code.files:
        watch.note(path)
    known, search_path, bytecode_off = set(sys.modules), sys.path.copy(), sys.dont_write_bytecode
    # Cached bytecode would hide an edit of the same length that was made within a second.
    sys.dont_write_bytecode = True
    try:
        code.load()
        yield
    finally:
        for name in set(sys.modules) - known:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if isinstance(file, str) and not is_library(file):
                watch.note(file)
                if file.endswith(".py"):  # a compiled module cannot be loaded twice
                    del sys.modules[name]
        sys.path[:], sys.dont_write_bytecode = search_path, bytecode_off
        user_code.forget()
