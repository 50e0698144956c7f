"""Subsets of labelled rows that train a model nearly as well as all of them."""
