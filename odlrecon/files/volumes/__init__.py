"""Image files that are written, and read, a few slices at a time."""
