"""The label sheet: writing it, reading it back, and the record that goes with it."""
