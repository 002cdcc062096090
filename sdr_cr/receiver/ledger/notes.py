"""What the user is told, once, when the ledger has measured something that costs rate."""

BLIND = (
    "Under the idle power, the watch cannot see a primary that the windows hear: it is too faint "
    "beside the secondary, or comes from the same direction. Its hidden time is charged at up to "
    "twice the truth, one idle frame in fifty is kept silent, and transmitter.reaction_s wins "
    "nothing. To win that rate back, give the two signals different paths to two or more antennas, "
    "or attenuate the secondary at this receiver until it is under the primary. Until then, a "
    "primary that waits for a clear channel, as Wi-Fi does, may be held up unnoticed."
)
DEFERS = (
    "A primary waits while the secondary sends, as Wi-Fi does. So the power is held to %.1f dB "
    "from the peak, at which it no longer waits. For more power, attenuate the path from the "
    "secondary to that primary's transmitter."
)
ONSETS_IGNORED = (
    "After an onset, the secondary's level does not fall within transmitter.reaction_s. The cuts "
    "are booked as they are seen, so the idle power is lower than the setting would allow. Make "
    "the transmitter obey onsets, or raise or remove transmitter.reaction_s."
)
DEBT_OF_THE_GONE = (
    "A primary that has not been heard for a while has had its allowance, so the idle power stays "
    "low until it comes back and earns credit. If it has gone for good, or its level has changed, "
    "start a new run, and remove any --ledger file."
)
REPORTS_STOPPED = "The primary's reports have stopped, so its stated link budget holds again."
LOSS_NOT_OURS = (
    "The primary's reported loss has taken the power %.0f dB under what the link budget allows, "
    "and may take it to nothing. Either primary.inr_db is that far too low, or the primary loses "
    "packets even while the secondary is silent. Measure that loss, and set primary.outage_target "
    "above it."
)
