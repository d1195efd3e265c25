"""The compiler: a model as scalar operations over lanes. Only it knows the internals of JAX."""
