"""One module per way to choose a plan."""
