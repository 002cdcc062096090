"""Keeping a paced replay's files in memory ahead of the stream, so that no frame waits for a disk.

Each file is taken to be read evenly from start to end. Where it is not, this only fails to help.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence

_LEAD_S = 0.5
_PIECE_BYTES = 1 << 20
_PAUSE_S = 0.005  # so each turn is brief, for it may be on the core that the stream needs next
_START_S = 4 * _LEAD_S  # a disk that needs longer for the first lead could never keep up


@contextlib.contextmanager
def reading_ahead(
    paths: Sequence[str], length_s: float, position_s: Callable[[], float]
) -> Iterator[None]:
    """Read, on a thread, the part of each file that the stream reaches in the next half second.

    The first half second is read at the disk's full speed, which would stall a stream. So the block
    starts only after that.
    """
    ahead, done = threading.Event(), threading.Event()
    files = [path for path in paths if os.path.isfile(path)]
    arguments = (files, length_s, position_s, ahead, done)
    threading.Thread(target=_follow, args=arguments, name="read ahead", daemon=True).start()
    try:
        ahead.wait(_START_S)
        yield
    finally:
        done.set()


def _follow(
    paths: Sequence[str],
    length_s: float,
    position_s: Callable[[], float],
    ahead: threading.Event,
    done: threading.Event,
) -> None:
    piece = bytearray(_PIECE_BYTES)
    # The stream meets any fault for itself, and reports it.
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        stack.callback(ahead.set)
        files = [stack.enter_context(open(path, "rb", buffering=0)) for path in paths]
        while not done.is_set():
            now_s = position_s()
            for file in files:
                bytes_per_s = os.fstat(file.fileno()).st_size / length_s
                at = file.seek(max(file.tell(), int(now_s * bytes_per_s)))
                while at < (now_s + _LEAD_S) * bytes_per_s and (count := file.readinto(piece)):
                    at += count
            ahead.set()
            done.wait(_PAUSE_S)
