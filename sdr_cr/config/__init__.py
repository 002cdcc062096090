"""Typed settings."""

from sdr_cr.config.loading import load_settings, override, parse_assignments
from sdr_cr.config.sections import Settings

__all__ = ["Settings", "load_settings", "override", "parse_assignments"]
