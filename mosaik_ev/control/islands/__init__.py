"""Islands: who forms each one, who supports it and what is shed."""
