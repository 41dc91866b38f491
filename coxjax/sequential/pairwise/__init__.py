"""Pairwise interaction processes. Private."""
