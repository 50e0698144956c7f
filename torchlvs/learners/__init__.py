"""Labelling jobs: ask for rows, take their labels, and predict or estimate."""
