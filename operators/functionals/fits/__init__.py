"""Data terms: how well an image fits the measurements, and how to find them in an objective."""
