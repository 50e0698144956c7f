"""How many labels a fit needs, and how good it is so far."""
