"""Pure functions: outage, detection, rate, beamformer and planner. Noise power is 1."""
