"""Speed beside the usual tools, as ratios from one run: `python -m benchmarks`."""
