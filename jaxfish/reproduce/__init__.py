"""The four source papers recomputed, for `jaxfish reproduce`. Not part of the public API.

A paper's slips are re-enacted here and nowhere else: the models carry no switch for them.
"""
