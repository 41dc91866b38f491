"""The samplers of the jump chain, ``"ffbs"`` and ``"gibbs"``. Private; `_sweep` joins the moves."""
