"""Hydra configs, installed as ``torch_gtsp.conf``."""
