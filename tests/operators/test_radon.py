"""The Radon transform against a closed form and scikit-image. `cases` has its exact weights."""

import jax
import numpy as np
import pytest

from randprox_jax import operators as op


def error_on_an_ellipse(scale):
    """The relative error of its chords, with `scale` pixels to a unit."""
    height, width, a, b, right, up = (scale * length for length in (30, 40, 12, 7, 3, -4))
    down, across = ((np.arange(n * 8) + 0.5) / 8 - n / 2 for n in (height, width))
    is_inside = ((across - right) / a) ** 2 + ((-down[:, None] - up) / b) ** 2 <= 1
    found = op.Radon((height, width), 12)(is_inside.reshape(height, 8, width, 8).mean((1, 3)))
    angles, places = np.pi * np.arange(12)[:, None] / 12, np.arange(50 * scale) + 0.5 - 25 * scale
    offsets = places - right * np.cos(angles) - up * np.sin(angles)
    reach = (a * np.cos(angles)) ** 2 + (b * np.sin(angles)) ** 2
    chords = 2 * a * b * np.sqrt(np.maximum(reach - offsets**2, 0)) / reach
    return np.linalg.norm(found - chords) / np.linalg.norm(chords)


def test_finer_pixels_give_the_chords_of_an_ellipse():
    coarse, fine = error_on_an_ellipse(1), error_on_an_ellipse(4)
    assert fine < min(coarse / 3, 0.01)


def test_it_is_that_of_scikit_image_transposed():
    transform = pytest.importorskip("skimage.transform")
    down, right = np.mgrid[-32:33, -32:33]
    image = np.exp(-((down + 8) ** 2) / 20 - (right - 5) ** 2 / 40) * (down**2 + right**2 < 900)
    degrees = np.array([0, 20, 45, 90, 130, 250.0])
    found = op.Radon((65, 65), np.radians(degrees), 65)(image)
    np.testing.assert_allclose(found, transform.radon(image, degrees).T, atol=0.01 * found.max())


def test_angles_have_derivatives_and_their_count_no_precision():
    image = np.random.default_rng(0).random((5, 4))
    total = jax.jit(lambda angle: (op.Radon((5, 4), angle[None])(image) ** 2).sum())
    slope = (total(0.4 + 1e-6) - total(0.4 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(0.4), slope, rtol=1e-6)
    assert op.Radon((5, 4), 3).domain().weak_type


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((4, 4, 4), 3), "a height and a width"),
        (((4, 4), 0), "number of angles"),
        (((4, 4), 0.5), "a count or a real vector"),
        (((4, 4), [0, np.nan]), "must be finite"),
        (((4, 4), 3, 0), "detectors"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        op.Radon(*arguments)
