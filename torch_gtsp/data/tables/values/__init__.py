"""Numbers and the names of edges, from the ways in which they are written."""
