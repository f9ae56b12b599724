"""The stored state that only old checkpoints have."""
