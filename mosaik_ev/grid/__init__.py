"""Networks: loading, power flow, limits, sensitivities, islands."""
