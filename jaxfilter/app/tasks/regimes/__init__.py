"""The regimes task."""
