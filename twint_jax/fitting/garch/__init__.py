"""`garch`, with its volatilities and forecasts."""
