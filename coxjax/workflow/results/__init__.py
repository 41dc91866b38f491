"""A fit and what can be asked of it: predictions, checks, plots and files. Private."""
