"""VTK's XML formats, and collections of them."""
