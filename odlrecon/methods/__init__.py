"""Published methods, each a short composition of operators, functionals and a solver."""
