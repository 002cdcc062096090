"""The secondary's transmitter: decisions in, finite bursts out, and silence on any doubt."""

from sdr_cr.transmitter.burst import Burst, Silence
from sdr_cr.transmitter.controller import TransmitController
from sdr_cr.transmitter.feed import Feed

__all__ = ["Burst", "Feed", "Silence", "TransmitController"]
