"""Strategies, forecasts, corrective redispatch, island support and dimming."""
