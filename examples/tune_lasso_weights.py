"""Tune a lasso's weights, one for each feature, by gradient descent on the validation loss.

A grid can only search one shared weight. It gets two solves for each gradient, which takes one
solve and one linear solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import randprox_jax as rp

FEATURES, RELEVANT, STEPS = 40, 5, 30


def main():
    random = np.random.default_rng(0)
    truth = np.where(np.arange(FEATURES) < RELEVANT, random.normal(size=FEATURES) + 2, 0)

    def sample(count):
        A = random.normal(size=(count, FEATURES))
        return A, A @ truth + random.normal(size=count)

    training, validation, test = sample(50), sample(200), sample(5000)

    def loss(x, data):
        return jnp.mean((data[0] @ x - data[1]) ** 2)

    @jax.jit
    def evaluate(log_weights):
        def validation_loss(log_weights):
            x = rp.solve(rp.models.lasso(*training, jnp.exp(log_weights))).x
            return loss(x, validation), loss(x, test)

        return jax.value_and_grad(validation_loss, has_aux=True)(log_weights)

    grid = [evaluate(np.full(FEATURES, level))[0] for level in np.linspace(-2, 5, 2 * STEPS)]

    log_weights, optimizer, descent = np.full(FEATURES, 1.5), optax.adam(0.2), []
    state = optimizer.init(log_weights)
    for _ in range(STEPS):
        losses, gradient = evaluate(log_weights)
        descent.append(losses)
        updates, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)

    # Each method is judged at the weights with its lowest validation loss.
    return {"grid search": tuple(map(float, min(grid))), "descent": tuple(map(float, min(descent)))}


if __name__ == "__main__":
    for name, (validation, test) in main().items():
        print(f"{name}: validation loss {validation:.3f}, test loss {test:.3f}")
