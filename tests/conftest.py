import jax

jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Tests in a subprocess run with JAX's defaults.
jax.config.update("jax_disable_most_optimizations", True)
