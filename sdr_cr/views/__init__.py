"""Terminal view, browser monitor, report and figures."""
