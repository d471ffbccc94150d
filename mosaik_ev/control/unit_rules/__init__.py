"""What stores and generators do when no strategy runs them."""
