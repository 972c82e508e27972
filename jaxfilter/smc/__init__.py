"""Sequential Monte Carlo, in the terms of Chopin and Papaspiliopoulos (2020)."""
