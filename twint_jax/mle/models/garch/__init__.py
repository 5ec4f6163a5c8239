"""GARCH(1,1) volatility."""
