"""The first stage: gaps in time, by a Gaussian process and ridge regressions."""
