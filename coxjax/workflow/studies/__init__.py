"""Many fits in one call: `fit_many`, `calibrate` and their checkpoints. Private."""
