"""The report: one self-contained page for a whole run, from its log."""
