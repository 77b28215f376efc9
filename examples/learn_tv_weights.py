"""Learn where total-variation denoising should smooth, on patches of real photographs.

The weight of each difference falls with the contrast of a blurred copy of the noisy image. How
high it starts and how fast it falls are learned, by differentiating through the denoiser.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.signal import convolve2d
from sklearn.datasets import load_sample_images

import randprox_jax as rp
from randprox_jax import functions as fn, operators as op

SIZE, COUNT, NOISE = 24, 12, 0.1
GRADIENT = op.Gradient((SIZE, SIZE))


def patches(random):
    """Noisy and clean gray patches from the two photographs that come with scikit-learn."""
    photographs = np.mean(load_sample_images().images, axis=-1) / 255
    corners = random.integers(0, np.array(photographs.shape) - (0, SIZE, SIZE), (COUNT, 3))
    clean = np.stack([photographs[n, i : i + SIZE, j : j + SIZE] for n, i, j in corners])
    return clean + NOISE * random.normal(size=clean.shape), clean


def denoising(parameters, noisy):
    blurred = convolve2d(jnp.pad(noisy, 1, "edge"), jnp.ones((3, 3)) / 9, "valid")
    weights = tuple(
        jnp.exp(parameters["level"] - parameters["fall"] * jnp.abs(contrast) / NOISE)
        for contrast in GRADIENT(blurred)
    )
    return rp.Problem(f=fn.SquaredNorm(center=noisy), h=fn.L1Norm(weights), K=GRADIENT)


def denoiser(level, fall):
    return rp.layers.ConvexLayer(denoising, {"level": level, "fall": fall}, rtol=1e-4)


@eqx.filter_jit
@eqx.filter_value_and_grad
def error(layer, noisy, clean):
    """The mean squared error, in decibels: minus the peak signal-to-noise ratio."""
    return 10 * jnp.log10(jnp.mean((jax.vmap(layer)(noisy) - clean) ** 2))


def main():
    random = np.random.default_rng(0)
    training, held_out = patches(random), patches(random)
    layer = start = denoiser(-5.0, 0.0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.4, 40), b1=0.5)
    state = optimizer.init(eqx.filter(layer, eqx.is_array))
    for _ in range(40):
        updates, state = optimizer.update(error(layer, *training)[1], state)
        layer = eqx.apply_updates(layer, updates)
    uniform = [denoiser(float(level), 0.0) for level in np.linspace(-4, -1.5, 11)]
    return {
        "PSNR before training": -float(error(start, *held_out)[0]),
        "PSNR of the best uniform weight": -min(float(error(u, *held_out)[0]) for u in uniform),
        "PSNR after training": -float(error(layer, *held_out)[0]),
    }


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value:.2f} dB")
