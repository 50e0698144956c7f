"""What several methods, and ``select``, are built from."""
