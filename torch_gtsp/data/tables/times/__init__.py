"""Times, from the ways in which they are written."""
