"""Reading scans, and reading and writing images."""
