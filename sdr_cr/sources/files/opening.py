"""From the names on a command line to a `Capture`."""

import datetime
import logging
import os
import stat
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs

from sdr_cr.config.radio import SourceSettings
from sdr_cr.errors import InputError
from sdr_cr.limits import MAX_CHANNELS
from sdr_cr.sources.base import Capture
from sdr_cr.sources.files.archives import Entry, is_file, list_archive
from sdr_cr.sources.files.capture import FileCapture
from sdr_cr.sources.files.channels import stack
from sdr_cr.sources.files.datatypes import parse_format
from sdr_cr.sources.files.magic import SNIFF_BYTES, Kind, identify_file, is_gnuradio_header
from sdr_cr.sources.files.mapping import MappedFile, cannot_read
from sdr_cr.sources.files.names import plain_name, read_name
from sdr_cr.sources.files.recording import (
    Recording,
    check_layout,
    choose_frequency_hz,
    choose_rate_hz,
)
from sdr_cr.sources.files.sidecars import portapack_samples, read_bare, read_xml
from sdr_cr.sources.files.sigmf_files import DATA, META, find_in_archive, find_sigmf
from sdr_cr.sources.files.sigmf_reader import read_sigmf
from sdr_cr.sources.files.xml_description import Description

log = logging.getLogger(__name__)

_EXTENSIONS: dict[str, Kind] = {
    ".wav": "WAV",
    ".rf64": "WAV",
    ".npy": "NumPy",
    ".mat": "MATLAB",
    ".iqf": "Kraken",
    ".sigmf": "tar",
    ".tar": "tar",
    ".sdriq": "SDRangel",
}
_DETACHED = ".hdr"
_SET_CLOCKS_UNIX_S = 1e9, 1e10  # a radio's clock that was never set starts at 0
_PROBE_SAMPLES = 4096


def open_capture(
    names: Sequence[str], settings: SourceSettings, *, strict: bool = False
) -> Capture:
    """Open one capture, or one file per channel; ``-`` is standard input.

    A file that describes itself beats `settings`, with a warning. With `strict` they came from
    flags: a format or channel count that contradicts the file is an error, and a rate wins.
    """
    names = [os.fspath(name) for name in names]
    wav = (settings.format or "").strip().lower() == "wav"
    if wav:
        settings = structs.replace(settings, format=None)
    elif settings.format:
        parse_format(settings.format)
    if not names:
        raise InputError("No capture is named. Name a file, or - for standard input.")
    if any(map(_is_stream, names)):
        if len(names) > 1:
            raise InputError(
                "A pipe cannot be one of several captures. Name one file per channel, or "
                "interleave the channels in one pipe and pass --channels."
            )
        from sdr_cr.sources.files.stream import open_stream

        return open_stream(names[0], settings, strict, wav)
    recording = _read(names[0], settings) if len(names) == 1 else _read_channels(names, settings)
    name = recording.name
    binding = strict and not recording.passes_for_raw
    check_layout(name, recording.datatype, recording.store.channels, settings, binding)
    rate_hz = choose_rate_hz(name, recording.rate_hz, recording.hints, settings, strict)
    frequency_hz = choose_frequency_hz(name, recording.frequency_hz, recording.hints, settings)
    if settings.layout == "planar" and recording.store.channels > 1 and not recording.takes_layout:
        log.warning("%s says how its channels are stored, so source.layout is not used.", name)
    _warn_of_absurd_values(recording)
    start_s = (recording.start.time_ns or 0) / 1e9
    if _SET_CLOCKS_UNIX_S[0] < start_s < _SET_CLOCKS_UNIX_S[1]:
        start = datetime.datetime.fromtimestamp(start_s, datetime.UTC)
        log.info("%s: its first sample is from %s UTC.", name, f"{start:%Y-%m-%d %H:%M:%S.%f}")
    return FileCapture(recording, rate_hz, frequency_hz)


def _is_stream(name: str) -> bool:
    try:
        mode = stat.S_IFIFO if name == "-" else os.stat(name).st_mode
    except (OSError, ValueError):
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode) or stat.S_ISSOCK(mode)


def _read_channels(names: Sequence[str], settings: SourceSettings) -> Recording:
    if len(names) > 2 * MAX_CHANNELS:  # a recording may come by both its names
        raise InputError(
            f"{len(names)} files are over the limit of {MAX_CHANNELS} channels. Each name is one "
            "channel; to play files one after another, join them with cat."
        )
    parts: list[Recording] = []
    for name in names:
        part = _read(name, structs.replace(settings, channels=1))
        if not (
            (part.metadata or len(part.paths) > 1)
            and any(part.paths == other.paths for other in parts)
        ):
            parts.append(part)
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if part.store.channels > 1:
            raise InputError(
                f"{part.name} holds {part.store.channels} channels, but each of several names "
                "must be one channel. Name it alone; raw and .iqf files can be joined with cat."
            )
    log.info(
        "Reading %d files as channels 0 to %d, in the order given.", len(parts), len(parts) - 1
    )
    return stack(parts, " + ".join(part.name for part in parts), settings)


def _read(name: str, settings: SourceSettings) -> Recording:
    path, variable = Path(name), None
    before, _, after = name.rpartition(":")
    if Entry(Path(before)).suffix == ".mat" and not is_file(path):
        path, variable = Path(before), after
    if is_file(path) and (samples := portapack_samples(Entry(path))):
        path = samples.path
    entry = find_sigmf(path)
    recording = read_sigmf(entry, settings) if entry else _read_file(path, settings, variable)
    if not recording.store.samples:
        raise InputError(f"{recording.name} holds no samples. Check that it was recorded.")
    return replace(recording, hints=read_name(path, recording.rate_hz or settings.rate_hz))


def _read_file(path: Path, settings: SourceSettings, variable: str | None) -> Recording:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path} is a folder. Name a capture in it.")
    except OSError as error:
        raise cannot_read(path, error) from None
    file = Entry(path).open()
    if not file.size:
        raise InputError(f"{path} is empty. Check that it was recorded.")
    if pair := _with_detached_header(file):
        from sdr_cr.sources.files.gnuradio_meta import read_gnuradio_meta

        return read_gnuradio_meta(*pair, settings)
    if Entry(path).suffix == ".xml":
        return read_xml(Description(Entry(path)), settings)
    kind = identify_file(file)
    _check_extension(path, kind, settings)
    match kind:  # each reader is imported only when needed, to start quickly
        case "WAV":
            from sdr_cr.sources.files.wav import read_wav

            return read_wav(file)
        case "NumPy":
            from sdr_cr.sources.files.npy import read_npy

            return read_npy(file, settings)
        case "MATLAB":
            from sdr_cr.sources.files.mat import read_mat

            return read_mat(file, settings, variable)
        case "Kraken":
            from sdr_cr.sources.files.iqf import read_iqf

            return read_iqf(file)
        case "File Meta Sink":
            from sdr_cr.sources.files.gnuradio_meta import read_gnuradio_meta

            return read_gnuradio_meta(file, None, settings)
        case "SDRangel":
            from sdr_cr.sources.files.sdriq import read_sdriq

            return read_sdriq(file)
        case "tar" | "ZIP":
            return _read_archive(file, settings)
        case None:
            return read_bare(file, settings)


def _with_detached_header(file: MappedFile) -> tuple[MappedFile, MappedFile] | None:
    """Return a File Meta Sink's samples and its detached headers, if `file` is either."""
    entry, plain = Entry(file.path), plain_name(file.path)
    if entry.suffix == _DETACHED and is_gnuradio_header(file.read(0, SNIFF_BYTES)):
        if not (samples := entry.sibling(plain.stem)).exists():
            raise InputError(f"{entry} holds only headers: {samples} is missing. Put it beside it.")
        return samples.open(), file
    # Headers that are attached beat a .hdr file that an earlier recording left.
    headers = entry.sibling(plain.name + _DETACHED)
    if not headers.exists() or is_gnuradio_header(file.read(0, SNIFF_BYTES)):
        return None
    detached = headers.open()
    return (file, detached) if is_gnuradio_header(detached.read(0, SNIFF_BYTES)) else None


def _read_archive(file: MappedFile, settings: SourceSettings) -> Recording:
    entries = list_archive(file)
    described = [entry for entry in entries if entry.suffix == ".xml"]
    if not described or any(entry.suffix == META for entry in entries):
        return read_sigmf(find_in_archive(entries, file.name), settings)
    if len(described) > 1:
        raise InputError(
            f"{file.name} holds {len(described)} XML files, and an iq-tar has one. "
            "Unpack it with tar -xf, and name the XML file to read."
        )
    return read_xml(Description(described[0]), settings)


def _check_extension(path: Path, kind: Kind | None, settings: SourceSettings) -> None:
    suffix = Entry(path).suffix
    promised = _EXTENSIONS.get(suffix)
    if kind is not None:
        if kind != promised and (promised or read_name(path).datatype):
            log.warning("%s is a %s file in spite of its name, and is read as one.", path, kind)
        return
    if promised:
        fault = f"{path} has no {promised}{' v5' * (promised == 'MATLAB')} header"
        fault += " with a right CRC" * (promised == "SDRangel")
    elif suffix == DATA:
        fault = f"{path} has no {plain_name(path).stem}{META} beside it"
    else:
        return
    if not settings.format:
        raise InputError(f"{fault}. To read it as raw samples, pass --format and --rate.")
    log.warning("%s, so it is read as raw samples.", fault)


def _warn_of_absurd_values(recording: Recording) -> None:
    """Bytes of another type, read as floats, give NaN or magnitudes that no radio does."""
    store = recording.store
    if store.sample_type.kind != "c":
        return
    values = store.fetch(0, min(store.samples, _PROBE_SAMPLES)).view(np.float32)
    with np.errstate(all="ignore"):
        peak = float(np.abs(values).max())
    if peak and not 1e-12 < peak < 1e12:
        log.warning(
            "%s starts with %s. Check that its sample format and byte order are right.",
            recording.name,
            f"values that peak at {peak:.1e}" if np.isfinite(peak) else "NaN or infinite values",
        )
