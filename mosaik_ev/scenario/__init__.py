"""From files to one checked, immutable Scenario on one time grid."""
