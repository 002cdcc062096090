"""Compiled kernels, noise, pilot and calibration."""
