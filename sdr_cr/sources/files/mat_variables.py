"""Which variable of a MATLAB file holds the samples, in any version of the format."""

import math
from collections.abc import Sequence
from typing import Protocol, TypeVar

from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import real_valued

MAX_VARIABLES = 10_000


class Variable(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def is_complex(self) -> bool: ...


V = TypeVar("V", bound=Variable)


def damaged(name: str) -> InputError:
    return InputError(f"{name} is a damaged or cut-short MATLAB file. Copy or save it again.")


def too_many(name: str) -> InputError:
    return InputError(f"{name} has over {MAX_VARIABLES} variables. Save the samples alone.")


def choose(variables: Sequence[V], wanted: str | None, name: str) -> V:
    """Return the variable called `wanted`, or else the only complex array."""
    listed = ", ".join(variable.name for variable in variables[:20]) or "none"
    if wanted is not None:
        variables = [variable for variable in variables if variable.name == wanted]
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1]
    found = [variable for variable in arrays if variable.is_complex]
    if len(found) > 1:
        raise InputError(
            f"{name} holds several complex arrays ({', '.join(v.name for v in found[:20])}). "
            f"Name one, as in {name}:{found[0].name}."
        )
    if not found and arrays:
        raise real_valued(name, f"in {arrays[0].name}", "Save complex(I, Q).")
    if not found:
        raise InputError(
            f"{name} has no complex array{f' called {wanted}' if wanted else ''} (its numeric "
            f"variables: {listed}). Save the samples as a variable outside any struct or cell."
        )
    return found[0]
