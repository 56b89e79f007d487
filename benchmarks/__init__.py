"""What isolation costs, as ratios to peers measured in the same run. `python -m benchmarks --help` says more."""
