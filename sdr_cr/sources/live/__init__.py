"""Sources that run in real time: SoapySDR radios, GNU Radio streams and the KrakenSDR."""

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.base import Source

__all__ = ["open_live"]


def open_live(uri: str, settings: SourceSettings) -> Source:
    """Open ``soapy:ARGS``, ``zmq:ENDPOINT`` or ``kraken:HOST[:PORT]``.

    Samples flow from the first `read`, which never returns `None`: a source that falls silent
    gives empty blocks and is opened again. `info.loss_visible` can change after a read.
    """
    scheme, _, rest = uri.partition(":")
    if scheme == "soapy":
        from sdr_cr.sources.live.soapy import SoapySource

        return SoapySource(rest, settings)
    if scheme == "zmq":
        from sdr_cr.sources.live.gnuradio import GnuRadioSource

        return GnuRadioSource(rest, settings)
    if scheme == "kraken":
        from sdr_cr.sources.live.kraken import KrakenSource

        return KrakenSource(rest, settings)
    raise InputError(
        f"{uri!r} is not a live source. Write soapy:ARGS, zmq:ENDPOINT, kraken:HOST[:PORT] or "
        "sim:, or use `sdr-cr replay` for a file."
    )
