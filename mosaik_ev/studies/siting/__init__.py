"""The parts of the `plan` study: what may be built where, and how a plan is scored."""
