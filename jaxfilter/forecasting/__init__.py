"""From a table to a forecast: automatic choice, panels and backtests."""
