"""From a table to a filled table: read, screen, fit, predict, write."""
