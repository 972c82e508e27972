"""Finite Markov chains: their checks, and the forward, backward and Viterbi recursions."""
