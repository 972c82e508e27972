"""Models with a discrete state that follows a Markov chain."""
