"""The forms of Filippou et al., as published. They miss their outage target: see docs/paper.md."""
