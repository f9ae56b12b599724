"""How ``gtsp train``, ``fit`` and ``impute`` run the Lightning parts: quiet, seeded, resumable."""
