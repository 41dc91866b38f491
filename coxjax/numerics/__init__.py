"""Arrays, random draws, Gauss-Markov recurrences and optimisers. Private; it knows no model."""
