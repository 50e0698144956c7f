"""Determinantal point processes, as plain functions on tensors."""
