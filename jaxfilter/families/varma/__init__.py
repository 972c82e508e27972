"""Vector ARMA models."""
