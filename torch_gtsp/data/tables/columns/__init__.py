"""Which of a sheet's columns is what, and which of its rows belong to the table."""
