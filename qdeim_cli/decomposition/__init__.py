"""Proper orthogonal decomposition of tall and wide snapshot matrices."""
