"""The measurements and verdicts of `sdr-cr check`."""
