"""Pictures and tables, for notebooks and windows. Matplotlib is imported on first use."""
