"""Composing Hydra configs, and instantiating what they name."""
