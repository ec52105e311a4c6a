"""Objectives as sums of simple functions of linear operators, for the solvers that need no gradient.

This folder holds that form of an objective, the primal-dual iteration that minimises it, the
measure of its progress, and the proximal of any sum, which that iteration computes.
"""
