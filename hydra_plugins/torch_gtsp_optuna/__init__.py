"""Hydra takes sweepers only from ``hydra_plugins``, and imports this in every application."""
