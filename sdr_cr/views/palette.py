"""Okabe and Ito's colours, which colour-blind readers can tell apart, and a grey."""

BLUE, RED, GREEN, AMBER, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#505a66"
