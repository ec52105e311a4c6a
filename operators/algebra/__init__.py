"""How our pieces join ODL's algebra of operators and functionals.

The base classes, the evaluation and printing of sums and compositions, ODL's inner-product
weights, wrappers for a user's functions, the numerical checks, and our changes to ODL.
"""
