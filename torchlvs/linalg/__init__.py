"""Blocks of rows in, small matrices out. Internal: nothing here is public interface."""
