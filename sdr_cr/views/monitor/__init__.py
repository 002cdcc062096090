"""The browser monitor: a page on loopback, fed by a run's `status` messages alone."""
