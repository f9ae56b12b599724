"""Exact algebra over the integers: the Smith form, lattices and integer programs."""
