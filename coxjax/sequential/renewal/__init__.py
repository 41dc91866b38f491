"""Renewal processes: their laws, likelihoods and whole-gap moves. Private."""
