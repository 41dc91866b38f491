"""The papers' tables and figures. `python -m benchmarks.papers` reproduces them all."""
