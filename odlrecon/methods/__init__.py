"""Published methods, one in each file. Each composes an objective and calls a solver.

The other files hold what the methods choose by default: the start, the weight and κ.
"""
