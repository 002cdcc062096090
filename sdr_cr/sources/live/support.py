"""How much a live source reads at a time, and how long it waits."""

WAIT_S = 0.1  # the longest that a read waits

_BLOCK_S = 0.004
_BLOCK_VALUES = 1 << 16  # samples times channels: a block stays in the processor's cache


def block_samples(rate_hz: float, channels: int) -> int:
    """Return the most samples that one block should hold."""
    return max(256, min(round(rate_hz * _BLOCK_S), _BLOCK_VALUES // channels))
