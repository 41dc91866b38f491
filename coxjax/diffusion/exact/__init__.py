"""The exact samplers, ``"joint"`` and ``"gibbs"``. Private; `_weights` has their common target."""
