"""Convex problems made of norms of affine maps: their terms, and the splitting solver."""
