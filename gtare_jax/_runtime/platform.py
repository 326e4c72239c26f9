"""What the code is being compiled for."""

import jax

# From this version on, XLA treats small operations on the CPU differently.
NEWER_JAX = jax.__version_info__ >= (0, 12)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"
