"""Solvers for any ODL objective, one in each file. They know nothing of scanners or files.

``loop`` runs every solver, ``bounds`` limits the pixels, and ``result`` is what they return.
"""
