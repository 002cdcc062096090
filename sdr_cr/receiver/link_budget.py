"""From the `[primary]` settings to the primary's link."""

import math
from functools import lru_cache

import msgspec

from sdr_cr.arrays import from_db
from sdr_cr.config import Settings
from sdr_cr.config.link_files import file_stamp, read_channels, read_loss_curve
from sdr_cr.config.loading import primary_antennas
from sdr_cr.config.matrices import covariance
from sdr_cr.config.sections import PrimarySettings
from sdr_cr.errors import InputError
from sdr_cr.theory.channel import Channel
from sdr_cr.theory.harm import Harm, LossCurve
from sdr_cr.theory.link import PrimaryLink

_MOST_ROWS = 1 << 18  # of a channel file. More add nothing, and each plan's request carries them


def primary_link(settings: Settings) -> PrimaryLink:
    """The same link comes back for the same budget and files, so its curve is made once."""
    primary = settings.primary
    other_harm = primary.loss_curve is not None or primary.inr_limit_db is not None
    if settings.design.model == "paper" and other_harm:
        raise InputError(
            "The paper's model knows only an SINR threshold. Give primary.sinr_threshold_db in "
            "place of primary.loss_curve or primary.inr_limit_db."
        )
    for key in ("signal_dbm", "path_loss_db"):
        if getattr(primary, key) is not None and primary.noise_dbm is None:
            raise InputError(
                f"primary.{key} needs primary.noise_dbm. If you have not measured it, take -174 + "
                "10 log10(its bandwidth in Hz) + its noise figure."
            )
    stamps = tuple(file_stamp(path) for path in (primary.loss_curve, primary.channel_file))
    return _link(msgspec.json.encode(primary), stamps)


@lru_cache(maxsize=2)
def _link(encoded: bytes, file_stamps: object) -> PrimaryLink:
    primary = msgspec.json.decode(encoded, type=PrimarySettings)
    channel = _unit_channel(primary).times(from_db(primary.snr_db), from_db(primary.inr_db))
    curve = None if primary.loss_curve is None else read_loss_curve(primary.loss_curve)
    harm = Harm(
        from_db(primary.sinr_threshold_db),
        None if curve is None else LossCurve(*curve.T),
        None if primary.inr_limit_db is None else from_db(primary.inr_limit_db),
        None if primary.carrier_sense_db is None else from_db(primary.carrier_sense_db),
        primary.packet_s or 0.0,
    )
    level_key = "primary.snr_db" if primary.signal_dbm is None else "primary.signal_dbm"
    return PrimaryLink(channel, harm, level_key)


def _unit_channel(primary: PrimarySettings) -> Channel:
    if primary.channel_file is not None:
        wanted = dict.fromkeys(("h_pp", "h_sp"), primary.antennas)
        own, ours = read_channels(primary.channel_file, "primary.channel_file", wanted)
        step = math.ceil(len(own) / _MOST_ROWS)
        return Channel.of_rows(own[::step], ours[::step], primary.shadowing_db)
    k_factor = math.inf if primary.fading == "none" else 0.0
    if primary.fading == "rician":
        if primary.k_factor_db is None:
            raise InputError(
                "primary.fading = rician needs primary.k_factor_db. A still room has about 12, "
                "and less is the safer guess."
            )
        k_factor = from_db(primary.k_factor_db)
    size = primary_antennas(primary)
    r_pp = covariance("primary.r_pp", primary.r_pp, size, primary.correlation)
    r_sp = covariance("primary.r_sp", primary.r_sp, size, primary.correlation)
    return Channel(r_pp, r_sp, k_factor, primary.shadowing_db)
