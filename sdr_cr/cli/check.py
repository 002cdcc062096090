"""`sdr-cr check`."""

import textwrap
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from sdr_cr.cli import options
from sdr_cr.cli.signals import stop_on_signals
from sdr_cr.errors import InputError

if TYPE_CHECKING:
    from sdr_cr.runtime.checkup.finding import Finding

_DURATIONS_S = 0.5, 600.0  # the rate cannot be told in less
_WIDTH = 100


def check(
    uri: options.LiveSource = None,
    on_air: Annotated[
        bool,
        Option("--on-air", help="Also transmit, to measure the loop's delay, leak and reaction."),
    ] = False,
    duration: Annotated[
        str, Option(metavar="TIME", help="How long to listen, and how long to transmit.")
    ] = "2s",
    sample_format: options.Format = None,
    channels: options.Channels = None,
    rate: options.Rate = None,
    as_json: options.Json = False,
    config: options.Config = None,
    assignments: options.Assignments = None,
) -> None:
    """Check a radio before an experiment. The exit status is 1 if a check fails."""
    flags = options.source_flags(sample_format, channels, rate)
    settings = options.build_settings(config, assignments, flags)

    import msgspec

    from sdr_cr.config.units import parse_quantity
    from sdr_cr.runtime.checkup.checking import check_radio

    duration_s = parse_quantity(duration, "duration_s")
    if not _DURATIONS_S[0] <= duration_s <= _DURATIONS_S[1]:
        raise InputError("--duration must be from {:g} to {:g} s.".format(*_DURATIONS_S))
    findings = check_radio(uri, settings, duration_s, stop_on_signals, on_air=on_air)
    passed = all(finding.verdict != "fail" for finding in findings)
    if as_json:
        print(msgspec.json.encode({"passed": passed, "checks": findings}).decode())
    else:
        print(_describe(findings))
    if not passed:
        raise Exit(1)


def _describe(findings: "list[Finding]") -> str:
    lines = []
    for finding in findings:
        head = f"{finding.check:<11}{finding.verdict:<9}"
        indent = " " * len(head)
        lines += textwrap.wrap(finding.text, _WIDTH, initial_indent=head, subsequent_indent=indent)
        for key, value in finding.settings.items():
            shown = str(value).replace(" ", "") if isinstance(value, list) else f"{value:.10g}"
            lines.append(f"{indent}Use: --set {key}={shown}")
    return "\n".join(lines)
