"""Heads beyond plain ridge, and the priors that an unlabelled pool gives them."""
