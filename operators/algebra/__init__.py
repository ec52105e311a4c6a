"""The link between our classes and ODL's algebra of operators and functionals.

This folder holds the base classes, the evaluation and printing of sums and compositions, ODL's
inner-product weights, wrappers for a user's functions, numerical checks, and our changes to ODL.
"""
