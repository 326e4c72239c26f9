"""The binding of the C++ engine. Whatever it does, the JAX engine does too."""
