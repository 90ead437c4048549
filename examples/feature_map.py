"""Train a feature map with optax, through a tuned smoother.

The response depends on six inputs only through one unknown feature, `tanh(inputs @ W) @ v`. Each
step tunes a spline and a random intercept on the current feature, and differentiates that whole
fit. The error on held-out rows, which training never sees, falls towards the noise variance.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsmooth as js

jax.config.update("jax_enable_x64", True)
GROUPS, INPUTS, HIDDEN, NOISE = 12, 6, 3, 0.2
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]
Weights = dict[str, jax.Array]

rng = np.random.default_rng(0)
direction, group_effects = np.array([3, -2, 2, 0, 0, 1]) / 6, rng.normal(0, 0.5, GROUPS)


def draw(n: int) -> Rows:
    inputs, codes = rng.normal(size=(n, INPUTS)), rng.integers(0, GROUPS, n)
    index = inputs @ direction
    return inputs, codes, np.sin(3 * index) + index + group_effects[codes] + rng.normal(0, NOISE, n)


training, validation, held_out = draw(300), draw(300), draw(2000)


def feature(weights: Weights, inputs: np.ndarray) -> jax.Array:
    return jnp.tanh(inputs @ weights["hidden"]) @ weights["output"]


def errors(weights: Weights) -> tuple[jax.Array, jax.Array]:
    """Mean squared errors on the validation rows and the held-out rows."""
    inputs, codes, y = training
    model = js.Model([js.cubic(feature(weights, inputs), k=15)], [js.intercepts(codes, GROUPS)])
    fit = js.tune(model, y)

    def error(inputs: np.ndarray, codes: np.ndarray, y: np.ndarray) -> jax.Array:
        predicted = fit.predict(feature(weights, inputs), effects=[js.intercepts(codes, GROUPS)])
        return jnp.mean((predicted - y) ** 2)

    return error(*validation), error(*held_out)


def main() -> None:
    weights = {"hidden": jnp.asarray(rng.normal(0, 0.1, (INPUTS, HIDDEN))), "output": jnp.ones(3)}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 150))
    state = optimizer.init(weights)
    slope = jax.jit(jax.grad(errors, has_aux=True))
    for step in range(151):
        gradient, error = slope(weights)
        updates, state = optimizer.update(gradient, state)
        weights = optax.apply_updates(weights, updates)
        if step % 15 == 0:
            print(f"step {step:3d}: held-out error {error:.3f}")
    print(f"The noise variance is {NOISE**2:.3f}.")


if __name__ == "__main__":
    main()
