"""Bare samples, and the small file beside them that describes them. Either may be named."""

import logging
import re
from dataclasses import replace

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.sources.files import iq_tar, signal_hound
from sdr_cr.sources.files.archives import Entry
from sdr_cr.sources.files.mapping import MappedFile
from sdr_cr.sources.files.names import plain_name, read_name
from sdr_cr.sources.files.raw import read_raw
from sdr_cr.sources.files.recording import Recording
from sdr_cr.sources.files.xml_description import Description
from sdr_cr.text import decode_text

log = logging.getLogger(__name__)

_PORTAPACK_SAMPLES = ".c16", ".c8"
_MAX_NOTE_BYTES = 4096  # a PortaPack writes two to five short lines
_UNREAD = ".sigmf-meta", ".txt", ".xml", ".json", ".yaml", ".yml", ".ini", ".siqh", ".sdrx"
_FIND_SAMPLES = {iq_tar.ROOT: iq_tar.find_samples, signal_hound.ROOT: signal_hound.find_samples}


def read_xml(described: Description, settings: SourceSettings) -> Recording:
    if described.root == signal_hound.ROOT:
        return signal_hound.read_signal_hound(described)
    if described.root == iq_tar.ROOT:
        return iq_tar.read_iq_tar(described, settings)
    raise InputError(
        f"{described.name} has no {' or '.join(_FIND_SAMPLES)} element. Name a capture instead."
    )


def portapack_samples(note: Entry) -> Entry | None:
    """Return the samples that a PortaPack's NAME.TXT stands for, if `note` is one."""
    found = map(note.with_suffix, _PORTAPACK_SAMPLES if note.suffix == ".txt" else ())
    return next((entry for entry in found if entry.exists()), None)


def read_bare(file: MappedFile, settings: SourceSettings) -> Recording:
    """Read samples that have no header, by what lies beside them or else as raw."""
    entry = Entry(file.path)
    if described := _xml_beside(entry):
        return replace(read_xml(described, settings), passes_for_raw=True)
    note = entry.with_suffix(".txt")
    if entry.suffix in _PORTAPACK_SAMPLES and note.exists():
        rate_hz, frequency_hz = _read_portapack_note(note)
        if rate_hz or frequency_hz:
            raw, paths = read_raw(file, settings), [str(entry), str(note)]
            return replace(raw, paths=paths, rate_hz=rate_hz, frequency_hz=frequency_hz)
    if not (settings.rate_hz or read_name(file.path).rate_hz):
        for other in filter(Entry.exists, map(entry.with_suffix, _UNREAD)):
            log.warning("%s is not read. If it describes %s, take --rate from it.", other, entry)
    return read_raw(file, settings)


def _xml_beside(samples: Entry) -> Description | None:
    name = plain_name(samples.path)
    # Rohde & Schwarz call them NAME.complex.1ch.float32, and the XML NAME.xml or all that and .xml.
    for stem in dict.fromkeys([name.stem, name.name, name.name.rsplit(".", 3)[0]]):
        if (xml := samples.sibling(f"{stem}.xml", f"{stem}.XML")).exists():
            try:
                described = Description(xml)
            except InputError as error:
                log.warning("Not using the XML beside %s. %s", samples, error)
                continue
            find_samples = _FIND_SAMPLES.get(described.root)
            if find_samples and find_samples(described).path == samples.path:
                return described
    return None


def _read_portapack_note(note: Entry) -> tuple[float | None, float | None]:
    """Return the rate and the centre frequency. Its lines are ``key=value``, in whole hertz."""
    try:
        text = decode_text(note.open().read(0, _MAX_NOTE_BYTES), str(note))
    except InputError as error:
        log.warning("Not using the text beside the samples. %s", error)
        return None, None

    def hertz(key: str) -> float | None:
        if (line := re.search(rf"(?im)^\s*{key}\s*=(.*)", text)) is None:
            return None
        if not re.fullmatch(r"[0-9]{1,12}(\.0)?", value := line[1].strip()):
            log.warning("%s: %s is %r, not whole hertz, and is ignored.", note, key, value[:40])
            return None
        return float(value) or None

    return hertz("sample_rate"), hertz("center_frequency")
