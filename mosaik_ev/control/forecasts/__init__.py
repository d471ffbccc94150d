"""What a strategy knows, expects or assumes of the steps ahead."""
