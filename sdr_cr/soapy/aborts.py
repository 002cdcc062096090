"""A last word for the user, and the last of the output, when libuhd is about to abort the process.

Any command to a USB USRP that has been unplugged throws inside a destructor, which C++ answers by
terminating. So does a read that hands a used buffer back. No caller can catch that.
"""

import atexit
import ctypes
import os
from functools import cache

from sdr_cr import unwritten

_SET_TERMINATE = "_ZSt13set_terminatePFvvE"  # std::set_terminate
_STANDARD_ERROR = 2
_MESSAGE = (
    b"error: The USRP's driver gave up, as it does when the radio is unplugged. Check its cable "
    b"and its power, and start again.\n"
)


def _explain_and_exit() -> None:
    try:
        unwritten.write_all()
        os.write(_STANDARD_ERROR, _MESSAGE)
    finally:
        os._exit(1)


_HANDLER = ctypes.CFUNCTYPE(None)(_explain_and_exit)


@cache
def explain_aborts(library: ctypes.CDLL) -> None:
    """Replace the terminate handler of the C++ runtime that `library` links to, if it has one."""
    if (set_terminate := getattr(library, _SET_TERMINATE, None)) is not None:
        set_terminate.restype, set_terminate.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
        previous = set_terminate(ctypes.cast(_HANDLER, ctypes.c_void_p))
        atexit.register(set_terminate, previous)  # no Python can run after that
