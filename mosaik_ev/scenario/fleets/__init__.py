"""From [[fleet]] tables to the stays of a Fleet."""
