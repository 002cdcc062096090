"""Detectors, one to a file: a statistic together with the model of its errors."""

from sdr_cr.receiver.detectors.base import Detector, Window
from sdr_cr.receiver.detectors.eigenvalue import EigenvalueDetector
from sdr_cr.receiver.detectors.energy import EnergyDetector

# By the value of `sensing.detector`.
BUILT_IN: dict[str, Detector] = {"energy": EnergyDetector(), "eigenvalue": EigenvalueDetector()}

__all__ = ["BUILT_IN", "Detector", "Window"]
