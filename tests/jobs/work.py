"""Jobs that a worker can import."""

import os
import re
import signal

from sdr_cr import InputError
from sdr_cr.jobs import run_all, step


def square(number):
    step(number)
    return number * number


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(marker):
    step(5)
    if not marker.exists():
        marker.touch()
        die()
    return "survived"


def refuse():
    raise InputError("Bad input.")


def nested():
    return os.getpid(), run_all([os.getpid, os.getpid], print)


def hold_the_interpreter(marker):
    """Never return from one call into C, so that no thread or signal handler can run."""
    marker.write_text(f"{os.getpid()}\n")
    re.fullmatch(r"(a+)+b", "a" * 100)


class NotInstalled:
    """A job that needs, on arrival, a module that is not there."""

    def __reduce__(self):
        return __import__, ("a_module_that_is_not_installed",)
