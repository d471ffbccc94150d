"""From a [[fleet]] table to its charging sessions."""
