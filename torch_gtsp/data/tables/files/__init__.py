"""From bytes to a sheet of cells."""
