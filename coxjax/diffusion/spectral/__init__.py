"""The likelihood with the path integrated out. Private; `_likelihood` has the overview."""
