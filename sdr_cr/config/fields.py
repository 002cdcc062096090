"""What the settings sections share."""

import msgspec


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One table of a settings file. A key's unit is its suffix; `None` means absent."""


# Rows of numbers or of [re, im] pairs.
Matrix = list[list[float | tuple[float, float]]]
