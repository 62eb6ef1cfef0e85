"""Inner products, sparse operators and small dense helpers."""
