"""Isotropic total variation on a noisy photograph, in float64, against two libraries and FISTA."""

import numpy as np

from ..harness import Figure
from ._accelerated import fista

TITLE = "TV denoising, 512 x 512, objective within 1e-4"
NOISE, WEIGHT, ACCURACY = 0.1, 0.1, 1e-4
# Each is the loosest that reaches the accuracy: tolerances of 1 and 3 times a power of ten, and
# numbers of steps at most a tenth apart. PyProximal's step is the best of 0.03, 0.05 and 0.08.
RTOL, SCIKIT_IMAGE_STEPS, PYPROXIMAL_STEPS, PYPROXIMAL_GAMMA = 3e-3, 1500, 160, 0.05
FISTA_STEPS = 240


def noisy_image(tiny):
    from skimage.data import camera

    clean = camera() / 255
    noisy = clean + NOISE * np.random.default_rng(0).normal(size=clean.shape)
    return noisy[::16, ::16] if tiny else noisy


def ours(tiny):
    import randprox_jax as rp

    image = noisy_image(tiny)
    return lambda: np.asarray(rp.solve(rp.models.tv_denoising(image, WEIGHT), rtol=RTOL).x)


def scikit_image(tiny):
    from skimage.restoration import denoise_tv_chambolle

    image = noisy_image(tiny)
    return lambda: denoise_tv_chambolle(image, WEIGHT, eps=0, max_num_iter=SCIKIT_IMAGE_STEPS)


def pyproximal(tiny):
    """Its primal-dual method, which is faster here than its own prox of TV."""
    from pylops import Gradient
    from pyproximal import L2, L21
    from pyproximal.optimization.primaldual import PrimalDual

    image = noisy_image(tiny)

    def run():
        terms = L2(b=image.ravel()), L21(2, WEIGHT), Gradient(image.shape, kind="forward")
        steps = PYPROXIMAL_GAMMA, 1 / (8 * PYPROXIMAL_GAMMA)
        x = PrimalDual(*terms, image.ravel(), *steps, niter=PYPROXIMAL_STEPS)
        return x.reshape(image.shape)

    return run


def plain_jax(tiny):
    """FISTA on the dual."""
    import jax
    import jax.numpy as jnp

    def primal(image, down, right):
        above, left = jnp.pad(down[:-1], ((1, 0), (0, 0))), jnp.pad(right[:, :-1], ((0, 0), (1, 0)))
        return image + down - above + right - left

    @jax.jit
    def solve(image):
        def step(u):
            x = primal(image, *u)
            down = u[0] + jnp.pad(x[1:] - x[:-1], ((0, 1), (0, 0))) / 8
            right = u[1] + jnp.pad(x[:, 1:] - x[:, :-1], ((0, 0), (0, 1))) / 8
            excess = jnp.maximum(1, jnp.sqrt(down**2 + right**2) / WEIGHT)
            return down / excess, right / excess

        return primal(image, *fista(step, (jnp.zeros_like(image),) * 2, FISTA_STEPS))

    image = noisy_image(tiny)
    return lambda: np.asarray(solve(image))


CONTENDERS = {
    "randprox-jax": ours,
    "scikit-image": scikit_image,
    "PyProximal": pyproximal,
    "FISTA in JAX": plain_jax,
}
ONCE = {"scikit-image"}


def gradient(x):
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def divergence(u):
    """Minus the adjoint of `gradient`, for a u that is zero in the last places."""
    return np.diff(u[0], axis=0, prepend=0) + np.diff(u[1], axis=1, prepend=0)


def objective(x, image):
    return np.sum((x - image) ** 2) / 2 + WEIGHT * np.sum(np.linalg.norm(gradient(x), axis=0))


def dual_objective(u, image):
    """A lower bound on the objective of every x."""
    assert np.linalg.norm(u, axis=0).max() <= WEIGHT * (1 + 1e-12)
    assert not np.concatenate([u[0][-1], u[1][:, -1]]).any()
    return (np.sum(image**2) - np.sum((image + divergence(u)) ** 2)) / 2


def lower_bound(image, steps=300):
    """The dual objective at the point that FISTA finds."""
    u = ahead = np.zeros((2, *image.shape))
    for step in range(steps):
        new = ahead + gradient(image + divergence(ahead)) / 8
        new /= np.maximum(1, np.sqrt(new[0] ** 2 + new[1] ** 2) / WEIGHT)
        u, ahead = new, new + step / (step + 3) * (new - u)
    return dual_objective(u, image)


def figures(seconds, answers):
    image = noisy_image(tiny=len(answers["randprox-jax"]) < 512)
    bound = lower_bound(image)
    gaps = {name: objective(x, image) / bound - 1 for name, x in answers.items()}
    assert all(0 <= gap <= ACCURACY for gap in gaps.values()), gaps
    return [
        *(
            Figure(
                f"times faster than {peer}", seconds[peer] / seconds["randprox-jax"], at_least=10
            )
            for peer in ("scikit-image", "PyProximal")
        ),
        *(Figure(f"{name}: certified gap", gap) for name, gap in gaps.items()),
    ]
