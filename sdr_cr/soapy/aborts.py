"""A last word for the user when libuhd is about to abort the process.

Any command to a USB USRP that has been unplugged throws inside a destructor, which C++ answers by
terminating. No caller can catch that, and a command may be the first to meet the loss.
"""

import atexit
import contextlib
import ctypes
import os
from functools import cache

_SET_TERMINATE = "_ZSt13set_terminatePFvvE"  # std::set_terminate
_STANDARD_ERROR = 2
_MESSAGE = (
    b"error: The USRP's driver gave up, as it does when the radio is unplugged. Check its cable "
    b"and its power, and start again.\n"
)


def _explain_and_exit() -> None:
    with contextlib.suppress(OSError):
        os.write(_STANDARD_ERROR, _MESSAGE)
    os._exit(1)


_HANDLER = ctypes.CFUNCTYPE(None)(_explain_and_exit)


@cache
def explain_aborts(library: ctypes.CDLL) -> None:
    """Replace the terminate handler of the C++ runtime that `library` links to, if it has one."""
    if (set_terminate := getattr(library, _SET_TERMINATE, None)) is not None:
        set_terminate.restype, set_terminate.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        previous = set_terminate(ctypes.cast(_HANDLER, ctypes.c_void_p))
        atexit.register(set_terminate, previous)  # no Python can run after that
