"""The terms of an objective: data terms, penalties and their potentials.

The value of each is a plain sum, as in the papers. ``data_terms`` recognises a data term inside
a composed objective.
"""
