"""Reconstruct a volume slab by slab, within a budget of memory.

A slab is a run of slices. `plan` cuts the volume, `work` makes one slab from the rows that see it,
`journal` keeps the finished ones, and `run` joins the three.
"""
