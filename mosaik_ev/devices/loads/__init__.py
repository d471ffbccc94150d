"""Loads and fixed feed-in, which follow series and can only be shed."""
