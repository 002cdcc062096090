"""`sdr-cr` with the garbage collector off: ``python -m tests.uncollected FILE ARGUMENT...``.

Each SIGUSR1 adds a line of JSON to FILE, with the `dead_cycles` since the last one.
"""

import gc
import json
import signal
import sys
import time
import weakref
from collections import Counter
from types import GeneratorType

from sdr_cr.cli import main


def dead_cycles():
    """Free the objects that only the collector can, and count them by name or type."""
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(60)  # so that no other thread ends a generator meanwhile
    time.sleep(2 * interval_s)  # for those that were already waiting for their turn
    # The collector closes a generator, which frees its cycle before that can be counted.
    paused = [
        (x.__qualname__, weakref.ref(x)) for x in gc.get_objects() if type(x) is GeneratorType
    ]
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    found = Counter(name for name, generator in paused if generator() is None)
    sys.setswitchinterval(interval_s)
    found.update(getattr(x, "__qualname__", type(x).__qualname__) for x in gc.garbage)
    gc.garbage.clear()
    gc.collect()
    return found


if __name__ == "__main__":
    with open(sys.argv.pop(1), "a", buffering=1) as report:
        gc.disable()
        signal.signal(signal.SIGUSR1, lambda *_: print(json.dumps(dead_cycles()), file=report))
        main()
