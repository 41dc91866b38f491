"""Importance sampling: modes, proposals, weights and their diagnostics, and the evidence."""
