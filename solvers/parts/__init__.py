"""What the solvers are built from: the history, the final review, and inner algorithms."""
