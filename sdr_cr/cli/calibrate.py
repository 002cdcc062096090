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

    from sdr_cr.outputs import check_outputs
    from sdr_cr.runtime import measuring
    from sdr_cr.runtime.inputs import is_live, open_source
    from sdr_cr.sources.base import Terminable
    from sdr_cr.sources.files import open_capture
    from sdr_cr.storage.calibration_file import Calibration

    if common_source and not out.exists():
        raise InputError(f"{out} does not exist. Measure the noise first, without --common-source.")
    capture = None if uri is None or is_live(uri) else open_capture([uri], settings.source)
    stop = threading.Event()
    with closing(capture or open_source(uri, settings)) as source, stop_on_signals(stop):
        inputs = [config, *(capture.paths if capture else ())]
        check_outputs([out], inputs, replace=overwrite or common_source)
        if common_source:
            calibration = Calibration.read(out, source.info)
            if calibration.response is not None and not overwrite:
                raise InputError(f"{out} already holds an array response. Pass --overwrite.")
            measuring.calibrate_array(_Interruptible(source, stop), calibration, out)
        else:
            samples = (
                source.quiet_samples()
                if isinstance(source, Terminable)
                else measuring.collect(_Interruptible(source, stop))
            )
            window_s = settings.sensing.duration_s
            window = round(window_s * source.info.rate_hz) if window_s else None
            calibration = measuring.calibrate_noise(source, samples, window)
    if stop.is_set():
        raise KeyboardInterrupt
    check_outputs([out], inputs, replace=overwrite or common_source)  # again: measuring takes time
    calibration.write(out)
    print(_describe(calibration))
    print(f"Wrote {out}. Use it with --set sensing.calibration={out}")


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
    lines = ["channel   noise, dBFS" + "   gain, dB   phase, deg   lag, samples" * bool(response)]
    for k, row in enumerate(noise.covariance):
        lines.append(f"{k:>7}{10 * math.log10(row[k][0]):>14.1f}")
        if response is not None:
            gain, phase = cmath.polar(complex(*response.gains[k]))
            lines[-1] += f"{20 * math.log10(gain):>11.2f}{math.degrees(phase):>13.1f}"
            lines[-1] += f"{response.lags_samples[k]:>15}"
    lines.append(f"Colour: {noise.colour:.2f} samples count as one; white noise gives 1.")
    return "\n".join(lines)
