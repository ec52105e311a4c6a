"""The iteration loop, its result, and solvers that know nothing of CT."""
