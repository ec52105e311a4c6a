"""Published methods, one in each file. Each composes an objective and calls a solver.

``options`` and ``fidelity`` hold what they share, and ``defaults`` what they choose by themselves.
"""
