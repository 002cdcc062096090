"""SDRangel's ``.sdriq``: a 32-byte header that ends with its own CRC, and then one channel."""

import struct

from sdr_cr.errors import InputError
from sdr_cr.sources.files.datatypes import Datatype
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.recording import Recording, Start
from sdr_cr.sources.files.stores import InterleavedStore, ScaledStore, Store, whole_samples

_HEADER = struct.Struct("<IQQI8x")  # rate, centre frequency, start, bits; then a filler and the CRC
_FIRST_MILLISECONDS = 10**11  # early versions count the start in seconds, and never reach this


def read_sdriq(file: MappedFile) -> Recording:
    rate_hz, frequency_hz, start, bits = _HEADER.unpack(file.read(0, _HEADER.size))
    if bits not in (16, 24):
        raise InputError(
            f"{file.name} declares {bits}-bit samples, and SDRangel writes 16 or 24. "
            "Mend its header with SDRangel's rescuesdriq."
        )
    datatype = Datatype("i", 16 if bits == 16 else 32)
    samples = whole_samples(file.size - _HEADER.size, datatype.sample_bytes, file.name)
    store: Store = InterleavedStore(file, datatype, 1, [(_HEADER.size, samples)])
    return Recording(
        name=file.name,
        store=store if bits == 16 else ScaledStore(store, 2.0 ** (datatype.bits - bits)),
        paths=[str(file.path)],
        datatype=datatype,
        passes_for_raw=True,
        rate_hz=float(rate_hz),
        frequency_hz=float(frequency_hz) or None,
        start=Start(start * (10**6 if start >= _FIRST_MILLISECONDS else 10**9) or None),
    )
