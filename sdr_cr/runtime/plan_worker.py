"""The process that makes plans for a paced run. It ends when its parent's socket closes."""

import contextlib
import os
import sys
from multiprocessing.connection import Connection


def main() -> None:
    os.nice(10)
    # A task that is merely nice still keeps a woken one waiting for the rest of its time slice.
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    from sdr_cr.theory.design import make_plan

    parent = Connection(int(sys.argv[1]))
    with contextlib.suppress(EOFError, OSError):
        while True:
            parent.send(make_plan(parent.recv()))


if __name__ == "__main__":
    main()
