"""`sdr-cr calibrate`."""

import cmath
import math
import threading
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sdr_cr.cli import options
from sdr_cr.cli.signals import stop_on_signals
from sdr_cr.errors import InputError

if TYPE_CHECKING:
    from sdr_cr.sources.base import Block, Source, SourceInfo
    from sdr_cr.storage.calibration_file import Calibration

_MOST_DBM = 200.0  # either way; any level beyond is a slip


def calibrate(
    out: Annotated[Path, Option(metavar="FILE", help="The calibration, as JSON.")],
    uri: Annotated[
        str | None,
        Argument(metavar="[SOURCE]", help="A live source or a capture. Default: source.uri."),
    ] = None,
    common_source: Annotated[
        bool,
        Option(
            "--common-source",
            help="Every input hears one signal: add gain, phase and lag to the noise in FILE.",
        ),
    ] = False,
    reference_dbm: Annotated[
        float | None,
        Option(
            metavar="DBM",
            help="Every input hears a steady signal of this power: add the scale in dBm to FILE.",
        ),
    ] = None,
    full_scale_dbm: Annotated[
        float | None,
        Option(metavar="DBM", help="The power at an input that reads 0 dBFS, if you know it."),
    ] = None,
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    overwrite: options.Overwrite = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Measure the noise of a quiet band or of terminated inputs, or the array's response."""
    flags = options.source_flags(sample_format, channels, rate)
    settings = options.build_settings(config, assignments, flags)

    from sdr_cr.dsp.reference_level import REFERENCE_VALUES, reference_level_dbfs
    from sdr_cr.outputs import check_outputs
    from sdr_cr.runtime import measuring
    from sdr_cr.runtime.inputs import is_live, open_source
    from sdr_cr.sources.base import Terminable
    from sdr_cr.sources.files import open_capture
    from sdr_cr.storage.calibration_file import Calibration

    _check_levels(reference_dbm, full_scale_dbm)
    adding = common_source or reference_dbm is not None
    if adding and not out.exists():
        flag = "--common-source" if common_source else "--reference-dbm"
        raise InputError(f"{out} does not exist. Measure the noise first, without {flag}.")
    capture = None if uri is None or is_live(uri) else open_capture([uri], settings.source)
    stop, full_scale = threading.Event(), settings.source.full_scale
    with closing(capture or open_source(uri, settings)) as source, stop_on_signals(stop):
        inputs = [config, *(capture.paths if capture else ())]
        check_outputs([out], inputs, replace=overwrite or adding)
        if adding:
            calibration = Calibration.read(out, source.info)
            if common_source and calibration.response is not None and not overwrite:
                raise InputError(f"{out} already holds an array response. Pass --overwrite.")
            rescales = reference_dbm is not None or full_scale_dbm is not None
            if rescales and calibration.full_scale_dbm is not None and not overwrite:
                raise InputError(f"{out} already holds a scale in dBm. Pass --overwrite.")
            if common_source:
                measuring.calibrate_array(_Interruptible(source, stop), calibration, out)
            if reference_dbm is not None:
                noise = calibration.noise.reference(source.info.channels, "calibration", str(out))
                samples = measuring.collect(_Interruptible(source, stop), REFERENCE_VALUES)
                level_dbfs = reference_level_dbfs(samples, noise.covariance, full_scale or 1.0)
                full_scale_dbm = reference_dbm - level_dbfs
        else:
            samples = (
                source.quiet_samples()
                if isinstance(source, Terminable)
                else measuring.collect(_Interruptible(source, stop))
            )
            window_s = settings.sensing.duration_s
            window = round(window_s * source.info.rate_hz) if window_s else None
            calibration = measuring.calibrate_noise(source, samples, window, full_scale)
    if stop.is_set():
        raise KeyboardInterrupt
    if full_scale_dbm is not None:
        calibration.full_scale_dbm = full_scale_dbm
    check_outputs([out], inputs, replace=overwrite or adding)  # again: measuring takes time
    calibration.write(out)
    print(_describe(calibration))
    print(f"Wrote {out}. Use it with --set sensing.calibration={out}")


def _check_levels(reference_dbm: float | None, full_scale_dbm: float | None) -> None:
    if reference_dbm is not None and full_scale_dbm is not None:
        raise InputError("--reference-dbm and --full-scale-dbm both set the scale. Give one.")
    for level_dbm in (reference_dbm, full_scale_dbm):
        if level_dbm is not None and not abs(level_dbm) <= _MOST_DBM:
            raise InputError(f"{level_dbm:g} is not a level in dBm. Write it like -40.")


class _Interruptible:
    """A source that Ctrl-C stops between two reads, so that it can still be closed in good order.

    A KrakenSDR's server dies if its client just exits.
    """

    def __init__(self, source: "Source", stop: threading.Event) -> None:
        self._source, self._stop = source, stop

    @property
    def info(self) -> "SourceInfo":
        return self._source.info

    def read(self, wanted_samples: int) -> "Block | None":
        if self._stop.is_set():
            raise KeyboardInterrupt
        return self._source.read(wanted_samples)

    def close(self) -> None:
        self._source.close()


def _describe(calibration: "Calibration") -> str:
    noise, response = calibration.noise, calibration.response
    full_scale_dbm = calibration.full_scale_dbm
    lines = ["channel   noise, dBFS"]
    lines[0] += "" if full_scale_dbm is None else "   noise, dBm"
    lines[0] += "" if response is None else "   gain, dB   phase, deg   lag, samples"
    for k, row in enumerate(noise.covariance):
        noise_dbfs = 10 * math.log10(row[k][0])
        lines.append(f"{k:>7}{noise_dbfs:>14.1f}")
        if full_scale_dbm is not None:
            lines[-1] += f"{noise_dbfs + full_scale_dbm:>13.1f}"
        if response is not None:
            gain, phase = cmath.polar(complex(*response.gains[k]))
            lines[-1] += f"{20 * math.log10(gain):>11.2f}{math.degrees(phase):>13.1f}"
            lines[-1] += f"{response.lags_samples[k]:>15}"
    lines.append(f"Colour: {noise.colour:.2f} samples count as one; white noise gives 1.")
    if full_scale_dbm is not None:
        lines.append(f"Scale: 0 dBFS is {full_scale_dbm:.1f} dBm at an input.")
    return "\n".join(lines)
