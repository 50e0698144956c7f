"""What a coreset is worth to a network that is trained on it."""
