"""All that reaches below JAX's everyday interface: primitives, XLA's options, stored executables.

The rest of the package uses only documented, stable parts of JAX.
"""
