"""The process that makes plans for a paced run. It ends when its parent's socket closes."""

import contextlib
import sys
from multiprocessing.connection import Connection

from sdr_cr.theory.design import make_plan


def main() -> None:
    parent = Connection(int(sys.argv[1]))
    with contextlib.suppress(EOFError, OSError):
        while True:
            parent.send(make_plan(parent.recv()))


if __name__ == "__main__":
    main()
