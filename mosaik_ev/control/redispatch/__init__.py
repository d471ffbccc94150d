"""Corrective redispatch of one step. Islands use the same control variables."""
