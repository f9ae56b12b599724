"""Sums of squares whose weights may be zero or infinite: their minimisers and derivatives."""
