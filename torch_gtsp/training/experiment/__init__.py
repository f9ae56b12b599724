"""Runs, sweeps and their scores."""
