"""The second stage: edges that are never observed, from the other edges."""
