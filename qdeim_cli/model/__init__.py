"""The model: a basis with its offset, inner product and layout. It exists with or without a file."""
