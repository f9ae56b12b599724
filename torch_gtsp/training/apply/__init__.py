"""From a table to a filled table: trained models and their checkpoints."""
