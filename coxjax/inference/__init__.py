"""HMC, the marginal sampler and warm-up. Private; it knows the model protocol, and no family."""
