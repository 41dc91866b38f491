"""Speed against rivals. `python -m benchmarks` runs them all."""
