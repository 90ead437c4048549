"""Train a float32 Flax network through a tuned smoother. It needs the extra `.[flax]`.

The response depends on six inputs only through one unknown feature, which the network learns. Each
step tunes a spline and a random intercept on the current feature, and differentiates that whole
fit. x64 stays off: the network is in float32, and only the fit is in float64. The error on held-out
rows, which training never sees, falls towards the noise variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import jaxsmooth as js

GROUPS = 12
INPUTS = 6
HIDDEN = 3
NOISE = 0.2
STEPS = 150

rng = np.random.default_rng(0)
direction = np.array([3, -2, 2, 0, 0, 1]) / 6
group_effects = rng.normal(0, 0.5, GROUPS)


class Rows(NamedTuple):
    inputs: jax.Array
    codes: jax.Array
    y: jax.Array


def draw(n: int) -> Rows:
    inputs = rng.normal(size=(n, INPUTS))
    codes = rng.integers(0, GROUPS, n)
    index = inputs @ direction
    y = np.sin(3 * index) + index + group_effects[codes] + rng.normal(0, NOISE, n)
    return Rows(jnp.asarray(inputs), jnp.asarray(codes), jnp.asarray(y))


class Feature(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden = nnx.Linear(
            INPUTS, HIDDEN, kernel_init=nnx.initializers.normal(0.1), rngs=rngs
        )
        self.output = nnx.Linear(HIDDEN, 1, use_bias=False, rngs=rngs)

    def __call__(self, inputs: jax.Array) -> jax.Array:
        return self.output(jnp.tanh(self.hidden(inputs)))[:, 0]


def errors(feature: Feature, training: Rows, *others: Rows) -> tuple[jax.Array, ...]:
    """The mean squared error, on each of the other sets, of a fit to the training rows."""
    curve = js.cubic(feature(training.inputs), k=15)
    fit = js.tune(js.Model([curve], [js.intercepts(training.codes, GROUPS)]), training.y)

    def error(rows: Rows) -> jax.Array:
        predicted = fit.predict(feature(rows.inputs), effects=[js.intercepts(rows.codes, GROUPS)])
        return jnp.mean((predicted - rows.y) ** 2)

    return tuple(map(error, others))


@nnx.jit
def train(feature: Feature, optimizer: nnx.Optimizer, *sets: Rows) -> jax.Array:
    """One step down the validation error. It returns the held-out error."""
    gradient, error = nnx.grad(errors, has_aux=True)(feature, *sets)
    optimizer.update(feature, gradient)
    return error


def main() -> None:
    training = draw(300)
    validation = draw(300)
    held_out = draw(2000)
    feature = Feature(nnx.Rngs(0))
    adam = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
    optimizer = nnx.Optimizer(feature, adam, wrt=nnx.Param)
    for step in range(STEPS + 1):
        error = train(feature, optimizer, training, validation, held_out)
        if step % 15 == 0:
            print(f"step {step:3d}: held-out error {error:.3f}")
    print(f"The noise variance is {NOISE**2:.3f}. The error is in {error.dtype}.")


if __name__ == "__main__":
    main()
