"""The files that sdr-cr stores: logs, recordings and calibrations. Each has a version."""
