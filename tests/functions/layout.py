"""Pytrees of real or complex arrays as flat real vectors, so that one check fits them all."""

import math

import jax
import numpy as np


class Layout:
    """The leaves in order; a complex leaf is its real part followed by its imaginary part."""

    def __init__(self, example):
        leaves, self.structure = jax.tree.flatten(example)
        self.shapes = [np.shape(leaf) for leaf in leaves]
        self.is_complex = [np.iscomplexobj(leaf) for leaf in leaves]
        self.size = len(self.flatten(example))

    @classmethod
    def of_shapes(cls, like, is_complex):
        def is_shape(node):
            return isinstance(node, tuple) and all(isinstance(n, int) for n in node)

        dtype = complex if is_complex else float
        return cls(jax.tree.map(lambda shape: np.zeros(shape, dtype), like, is_leaf=is_shape))

    def flatten(self, x, xp=np):
        pieces = []
        leaves = self.structure.flatten_up_to(x)
        for leaf, shape, is_complex in zip(leaves, self.shapes, self.is_complex, strict=True):
            leaf = xp.asarray(leaf)
            assert leaf.shape == shape, f"shape {leaf.shape} where {shape} is due"
            assert is_complex or not np.iscomplexobj(leaf), "complex where real is due"
            pieces += [leaf.real.ravel(), leaf.imag.ravel()] if is_complex else [leaf.ravel()]
        return xp.concatenate(pieces) if pieces else xp.zeros(0)

    def unflatten(self, flat, join=lambda real, imaginary: real + 1j * imaginary):
        leaves, start = [], 0
        for shape, is_complex in zip(self.shapes, self.is_complex, strict=True):
            parts = []
            for _ in range(1 + is_complex):
                stop = start + math.prod(shape)
                parts.append(flat[start:stop].reshape(shape, order="C"))
                start = stop
            leaves.append(join(*parts) if is_complex else parts[0])
        return self.structure.unflatten(leaves)

    def per_entry(self, draw):
        """A flat vector from draw(shape) for each leaf, equal on real and imaginary parts."""
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return np.concatenate([np.tile(np.ravel(draw(shape)), 1 + twice) for shape, twice in pairs])
