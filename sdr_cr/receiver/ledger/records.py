"""The ledger's state, as NumPy records whose leading axis is the sub-band.

Energies are whitened, per sample, and in units of one antenna's noise. Times are the stream's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdr_cr.limits import MAX_CHANNELS

Record = Any  # one element, whose fields are read as attributes
Records = NDArray[Any]

SENDERS = 4  # accounts in each sub-band; further senders share the nearest one
NOBODY = -1
# A sender is gone after the longer of these, in which ten silent frames would have found it.
GONE_S, GONE_FRAMES = 10.0, 500
BLIND_VISIBILITY = 0.25  # under this, what the watch sees is too little to stand for the rest
# A frame's three stretches: the window and the guard, the burst, and what is left after a cut.
SILENCE, GRANTED, LOWERED = 0, 1, 2
# What a sender's time on the air met. The first two also index what depends on the window's call.
IDLE, BUSY, NO_POWER = 0, 1, 2
# What a frame's pilot says of the credit that is held.
FORFEIT, HOLD, RELEASE = -1, 0, 1


def _record(*fields: tuple[Any, ...]) -> np.dtype[Any]:
    """NumPy does not align a record inside another, so none may follow a field of one byte."""
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


SIGNATURE = _record(
    ("channel", "c16", MAX_CHANNELS),  # whitened; zeros if only the level is known
    ("level", "f8"),  # the sender's energy over all the sensing antennas
    ("fades", "f8"),  # independent Rayleigh paths behind that level, if it fades
    ("whole", "?"),  # it filled the tile. If not, the level is only a lower bound
    ("in_silence", "?"),  # if not, `channel` is only the part that showed beside our own signal
)

# What the watch could see under one burst of the secondary.
SIGHT = _record(
    ("direction", "c16", MAX_CHANNELS),  # u, the secondary's own; zeros if it was not heard
    ("own", "f8"),  # its energy
    ("along_limit", "f8"),  # the least rise along u that shows
    ("across_limit", "f8"),  # the least energy across u that shows; infinite on one antenna
    ("motion_limit", "f8"),  # up to this much across u is ours, if it is coherent with us
)

# One frame, as the watch saw it. The arrays of three are by stretch.
FRAME = _record(
    ("length_s", "f8", 3),
    ("on_s", "f8", 3),  # a sender may have been on for this long,
    ("sure_s", "f8", 3),  # and surely was for this long
    ("unseen_s", "f8", 3),  # lost, or not to be judged
    ("silence_share", "f8"),  # of the window and the guard, in which a sender may have been on,
    ("sure_share", "f8"),  # and surely was
    ("burst_share", "f8"),  # of the burst, up to where it may end early, in which a sender was on
    ("sight", SIGHT),
    ("heard", SIGNATURE),  # the loudest in the silence
    ("seen", SIGNATURE),  # the loudest in the burst
    ("step", "f8", 2),  # as that signal began: its energy along u and across, over our own
    ("stopped", "?"),  # a plain signal ended while the burst went on, and so was not ours
)

# What was decided for that frame.
GRANT = _record(
    ("end_s", "f8"),
    ("call", "i8"),  # IDLE, or else BUSY
    ("judged", "?"),  # the window was called idle or busy, and so is a sample of the band
    ("pilot", "i8"),  # FORFEIT, HOLD or RELEASE
    ("target", "f8"),
    ("packet_s", "f8"),  # of the primary's, if the target is for packets
    ("deferral", "f8"),  # the stated chance that it waits under the granted power
    ("miss", "f8"),  # the plan's chance that a window misses the primary
    ("idle_outage", "f8"),  # F at the power that an idle frame would have got
    ("power", "f8", 3),
    ("outage", "f8", 3),  # F at those powers
)

ACCOUNT = _record(
    ("open", "?"),
    ("present", "?"),  # it has been on lately
    ("last_on_s", "f8"),
    ("signature", SIGNATURE),
    ("bursts", "f8"),  # lately, and
    ("looks", "f8"),  # the frames in which they were heard
    ("all_bursts", "f8"),  # of any sender, over the same time
    # The balance, in seconds of outage, and the totals behind `delivered_outage`.
    ("credit_s", "f8"),
    ("on_s", "f8"),
    ("outage_s", "f8"),
    ("inherited_s", "f8"),  # the debt that it was opened with
    # Its recent traffic: time on the air by IDLE, BUSY and NO_POWER, and our own by the first two.
    ("airtime_s", "f8", 3),
    ("sending_s", "f8", 2),
    ("exposure_s2", "f8"),  # the sum of the squares of its times at the idle power
    # Earned in frames whose pilot is not yet accounted for.
    ("held_credit_s", "f8"),
    ("held_airtime_s", "f8", 3),
    # The audit's sample: the idle frames in which the watch could have seen it.
    ("sample_frames", "f8"),
    ("sample_seen_s", "f8"),  # its time in their bursts, as the watch saw it
    ("sample_audited_s", "f8"),  # and as the silence after each would have had it
    ("unheard_frames", "f8"),  # since a window or a guard heard it
    ("burst_on_s", "f8"),  # in the last frame
    ("masked", "?"),  # a louder sender was on in that burst
    ("visibility", "f8", 2),  # the chance that the watch sees it, by call
    ("visibility_frames", "f8", 2),  # behind that
    # Whether it is our own leak.
    ("foreign", "?"),  # it is not
    ("sightings", "f8"),
    ("age_frames", "f8"),
    ("sighting_share", "f8"),  # of the frames up to its last sighting
    ("absences", "f8"),  # silent frames without it
    ("leak", "f8", 2),  # its highest `step`
)

BAND = _record(
    # From the settings.
    ("frame_s", "f8"),
    ("antennas", "i8"),  # that sense
    ("stated_level", "f8"),
    ("diversity", "f8"),  # independent Rayleigh paths to the sensing antennas
    # The secondary's own channel at peak power, whose steadiness says whether the room is still.
    ("still", "?"),
    ("steady_direction", "?"),  # even if its level is not, as when bursts are under their grant
    ("pilots", "f8"),
    ("own_covariance", "c16", (MAX_CHANNELS, MAX_CHANNELS)),
    ("own_energy2", "f8"),  # the mean square of its energy
    ("stated_visibility", "f8"),  # of a sender at the stated level, under the idle power
    ("idle_frames", "f8"),
    # The burst that is on the air: the looks at it so far, and their mean level.
    ("burst_looks", "f8"),
    ("burst_level", "f8"),
    # What the next silence is to audit, by call.
    ("last_call", "i8"),
    ("last_silent", "?"),
    ("last_burst_s", "f8"),
    ("last_deferral", "f8"),
    ("last_end_outage", "f8"),  # F as that burst ended, and
    ("last_end_met", "i8"),  # whether that was at the IDLE or the BUSY power
    ("last_sight", SIGHT),
    ("idle_sight", SIGHT),  # of the last idle frame that was sent
    ("owed_s", "f8", 2),
    ("owed_unseen_s", "f8", 2),
    ("owed_outage", "f8", 2),
    # The idle frames that were sent since the last silent one, and the sum of their F.
    ("unsampled_frames", "f8"),
    ("unsampled_outage", "f8"),
    # Whether a sender defers: evidence from idle frames and from all, and the power it tolerates.
    ("deferral", "f8", 2),
    ("most_power", "f8"),
    ("defers", "?"),
    ("exempt_frames", "i8"),  # left, since a sender proved locked to the window and not deferring
    ("frames", "i8"),  # booked
)

# One frame in a ring of recent ones, with which the primary's reports are matched.
HISTORY = _record(
    ("end_s", "f8"),
    ("blind", "?"),  # a sender at the stated level could have hidden under its burst
    ("power", "f4", 3),
    ("length_s", "f4", 3),
    ("on_s", "f4", 3),
)


class Standing(NamedTuple):
    """What one band's accounts ask of the next frame."""

    gone_debt_s: float = 0.0  # of the senders that have gone
    debt_s: float = 0.0  # of all accounts together; one's credit does not pay for another
    most_power: float = 1.0  # that no sender defers to
    idle_visibility: float = 1.0  # the least of any present sender, under the idle power
    could_hide: bool = False  # a sender at the stated level could be hidden by the idle power
    known: int = 0  # present senders that are not just another's rare fade, or its edge
    blind_idle: bool = False  # the watch cannot see one of those under the idle power,
    blind_busy: bool = False  # or under the busy one
    leak_suspected: bool = False
    defers: bool = False
    changed: bool = False  # some sender's traffic is not what it was a frame ago
    along_leak: float = 0.0  # what the watch allows for, as shares of the secondary's energy
    across_leak: float = 0.0


STANDING = _record(*Standing.__annotations__.items())
