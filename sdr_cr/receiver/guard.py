"""Calling a user's function, so that nothing that it does can end a run or raise a power."""

import logging
import math
import traceback
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sdr_cr.errors import InputError

T = TypeVar("T")

_log = logging.getLogger(__name__)


class BadResultError(Exception):
    """A user's function returned what cannot be used. The message says what was wanted."""


class Guard(Generic[T]):
    """`check` turns what `function` returns into the result, or raises `BadResultError`."""

    def __init__(self, role: str, function: Callable[..., Any], check: Callable[[Any], T]) -> None:
        if not callable(function):
            raise InputError(f"The {role} is a {type(function).__name__}. Give a function.")
        self.fault: str | None = None  # what the user was told of its first failure
        self._role, self._function, self._check = role, function, check

    def call(self, *arguments: Any) -> T | None:
        """Return the checked result, or `None` if the function failed."""
        try:
            return self._check(self._function(*arguments))
        except BadResultError as error:
            self._fail(f"It returned {error}.")
        except (Exception, SystemExit) as error:
            if self.fault is None:
                theirs = error.__traceback__ and error.__traceback__.tb_next
                self._fail("\n" + "".join(traceback.format_exception(type(error), error, theirs)))
        return None

    def _fail(self, cause: str) -> None:
        self.report(
            f"Your {self._role} failed. The run goes on, with the flag user_error and no more than "
            f"the busy power wherever it fails. {cause.rstrip()}"
        )

    def report(self, fault: str) -> None:
        """Tell the user of a failure, here or in another process, unless one was told already."""
        if self.fault is None:
            self.fault = fault
            _log.error("%s", fault)


def as_array(value: Any) -> NDArray[Any]:
    try:
        return np.asarray(value)
    except ValueError:
        raise BadResultError(f"{describe(value)}, whose parts differ in length") from None


def real_number(value: Any) -> float:
    """Return `value` if it is one finite, real number."""
    array = as_array(value)
    if array.shape != () or array.dtype.kind not in "fiub" or not math.isfinite(array):
        raise BadResultError(f"{describe(value)}, and one finite, real number is needed")
    return float(array)


def describe(value: Any) -> str:
    shape = getattr(value, "shape", ())
    return f"an array of shape {shape}" if shape else repr(value)[:60]
