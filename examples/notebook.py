"""What a notebook might do: python examples/notebook.py [CAPTURE]"""

import sys

import numpy as np

import sdr_cr

settings = sdr_cr.load_settings(overrides={"source.rate_hz": "200kHz"})

# What does each power cost the primary?
powers = np.array([0.0, 0.1, 0.3, 1.0])
for power, outage in zip(powers, sdr_cr.outage(settings, powers), strict=True):
    print(f"power {power:.1f} of peak: outage {outage:.2%}")

# How long must the receiver listen, if 1 % of quiet windows may be called busy?
for samples in (4, 16, 64):
    threshold, detection = sdr_cr.detection(settings, samples, false_alarm=0.01)
    print(f"{samples} samples: threshold {threshold:.2f} times the noise, finds {detection:.2%}")

# What does the planner expect, and what does the receiver deliver on simulated air?
plan, measured = sdr_cr.design(settings), sdr_cr.simulate(settings, frames=1000)
print(f"planned: {plan.rate:.2f} bit/s/Hz at an outage of {plan.outage:.2%}")
print(f"measured: {measured['rate'].mean:.2f} bit/s/Hz at {measured['outage'].mean:.2%}")

# Any capture that `sdr-cr replay` reads is an array of (samples, channels).
for name in sys.argv[1:]:
    samples, rate_hz = sdr_cr.read_capture(name)
    level_dbfs = 10 * np.log10(np.mean(np.abs(samples) ** 2))
    print(f"{name}: {len(samples) / rate_hz:g} s at {level_dbfs:.1f} dBFS")
