"""The optimality system of a model, by computer algebra. Only this package imports SymPy."""
