"""Sensing, beamforming and power control for radios that share a band with a primary user."""
