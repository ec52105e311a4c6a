"""The bridges to PyTorch, which is an optional extra and is imported on first use.

Our linear operators become layers, and PyTorch functions become functionals and operators.
"""
