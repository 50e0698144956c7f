"""One file for each command. Each has a function `run` that returns its result for JSON."""
