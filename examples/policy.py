"""A policy of your own: sdr-cr simulate --policy examples/policy.py:hold_off"""

recent = []


def hold_off(decision):
    """Send at no more than a tenth of the peak power until three frames in a row were idle."""
    recent[:] = [*recent[-2:], decision.occupancy]
    return 1.0 if recent == ["idle"] * 3 else 0.1
