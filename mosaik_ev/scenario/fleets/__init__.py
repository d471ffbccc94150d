"""From [[fleet]] tables to the sessions of a Fleet."""
