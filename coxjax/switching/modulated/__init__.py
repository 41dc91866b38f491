"""The Markov-modulated Poisson process and its likelihood. Private."""
