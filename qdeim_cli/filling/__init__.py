"""Estimates the missing values of a record. `fill.fill_gaps` is the way in, and docs/methods.md has the method."""
