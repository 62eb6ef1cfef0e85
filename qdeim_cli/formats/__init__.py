"""Files in, files out: a module per format, and the views that make any array a matrix."""
