"""The methods for models with regimes."""
