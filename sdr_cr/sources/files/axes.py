"""Which axis of a saved array is time, and which is the channels."""

import logging
from collections.abc import Sequence

from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.sources.files.recording import count_channels

log = logging.getLogger(__name__)


def find_axes(shape: Sequence[int], channels: int | None, name: str) -> tuple[int, int, bool]:
    """Return the samples, the channels, and whether the channel axis comes first.

    Axes of length 1 are ignored. `channels` decides only where either axis could be the channels.
    """
    sizes = [size for size in shape if size != 1]
    shown = " x ".join(map(str, shape))
    if min(sizes, default=1) < 1:
        raise InputError(f"{name} holds an empty array ({shown}). Check how it was saved.")
    if len(sizes) < 2:
        return max(sizes, default=1), 1, False
    if len(sizes) > 2 or min(sizes) > MAX_CHANNELS:
        raise InputError(
            f"{name} holds a {shown} array. Save one with an axis of samples and an axis of at "
            f"most {MAX_CHANNELS} channels."
        )
    rows, columns = sizes
    if max(sizes) > MAX_CHANNELS:
        channels = min(sizes)
    elif rows == columns or channels not in sizes:
        mend = "Save a longer capture." if rows == columns else "Pass --channels."
        raise InputError(f"{name} is {shown}, so either axis could be the channels. {mend}")
    channels_first = rows == channels
    samples, channels = (columns, rows) if channels_first else (rows, columns)
    log.info("%s: %s, read as %s of %d samples.", name, shown, count_channels(channels), samples)
    return samples, channels, channels_first
