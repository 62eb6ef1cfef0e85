"""Proper orthogonal decomposition of snapshot matrices of any shape. `pod.decompose` is the way in."""
