"""Plan electric vehicle charging, play it in mosaik and judge it by AC power flow."""
