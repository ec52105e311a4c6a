"""The distance-driven projection engine, on plain arrays."""
