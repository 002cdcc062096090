"""Speed, as ratios to baselines that are measured side by side in one run: `make bench`."""
