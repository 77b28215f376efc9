"""Train a digit classifier whose first layer has a bounded spectral norm.

The projection on that constraint is a singular value decomposition. It is taken on a tenth of the
steps; on the others, the multiplier holds the weights in place.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

STEPS, BATCH, TRAINING, BOUND = 2000, 128, 1400, 1.0


def first_layer(network):
    return network.layers[0].weight


def main():
    images, labels = load_digits(return_X_y=True)
    images, labels = jnp.asarray(images / 16 - 0.3), jnp.asarray(labels)
    network_key, batch_key, coin_key = jax.random.split(jax.random.key(0), 3)
    start, rest = eqx.partition(eqx.nn.MLP(64, 10, 32, depth=1, key=network_key), eqx.is_array)

    def predict(params, images):
        return jax.vmap(eqx.combine(params, rest))(images)

    def loss(params, rows):
        logits = predict(params, images[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def train(optimizer):
        def step(carry, rows):
            params, state = carry
            updates, state = optimizer.update(jax.grad(loss)(params, rows), state, params)
            return (optax.apply_updates(params, updates), state), state

        batches = jax.random.randint(batch_key, (STEPS, BATCH), 0, TRAINING)
        (params, _), states = jax.lax.scan(step, (start, optimizer.init(start)), batches)
        return params, states

    rate = optax.cosine_decay_schedule(0.3, STEPS, alpha=0.01)
    K = op.FromFunction(first_layer, like=start).with_norm(1)
    sometimes = rp.randomizers.Bernoulli(0.1)
    params, states = train(
        rp.optimizers.randprox(
            rate, h=fn.SpectralBall(BOUND), K=K, randomizer=sometimes, key=coin_key
        )
    )
    free, _ = train(optax.sgd(rate))
    guesses = predict(params, images[TRAINING:]).argmax(1)
    return {
        "accuracy on held-out digits": float(jnp.mean(guesses == labels[TRAINING:])),
        "spectral norm": float(jnp.linalg.norm(first_layer(params), 2)),
        "spectral norm without the constraint": float(jnp.linalg.norm(first_layer(free), 2)),
        "share of steps that projected": float(jnp.diff(states.u, axis=0).any((1, 2)).mean()),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value:.3f}")
