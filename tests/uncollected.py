"""`sdr-cr` with the garbage collector off: ``python -m tests.uncollected FILE ARGUMENT...``.

Each SIGUSR1 adds a line of JSON to FILE, with the `dead_cycles` since the last one.
"""

import gc
import json
import signal
import sys
from collections import Counter

from sdr_cr.cli import main


def dead_cycles():
    """Free the objects that only the collector can, and count them by name or type."""
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    found = Counter(getattr(x, "__qualname__", type(x).__qualname__) for x in gc.garbage)
    gc.garbage.clear()
    gc.collect()
    return found


if __name__ == "__main__":
    with open(sys.argv.pop(1), "a", buffering=1) as report:
        gc.disable()
        signal.signal(signal.SIGUSR1, lambda *_: print(json.dumps(dead_cycles()), file=report))
        main()
