"""The one optimisation model: a block per device, a term per objective. See docs/equations.md."""
