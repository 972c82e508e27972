"""The Laplace approximation, for a linear Gaussian signal that is seen through counts."""
