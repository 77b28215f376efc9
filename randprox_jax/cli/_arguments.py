"""Types for the values of options."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray


def _number(convert: Callable[[str], Any], holds: Callable[[Any], bool], expected: str) -> Any:
    def parse(text: str) -> Any:
        try:
            if holds(value := convert(text)):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


def _whole(text: str) -> int:
    """An integer, which may be written as 1e6."""
    if text.isdecimal():
        return int(text)
    if not (value := float(text)).is_integer():
        raise ValueError(text)
    return int(value)


nonnegative = _number(float, lambda x: 0 <= x < math.inf, "a finite number of at least 0")
positive = _number(float, lambda x: 0 < x < math.inf, "a finite number above 0")
share = _number(float, lambda x: 0 < x <= 1, "a number above 0 and at most 1")
count = _number(_whole, lambda n: 1 <= n < 2**63, "a whole number of at least 1")
seed = _number(_whole, lambda n: 0 <= n < 2**63, "a whole number from 0 to 2^63 - 1")


def key_of(seed: int) -> PRNGKeyArray:
    """`jax.random.key(seed)` with 64 bits, in either precision and with nothing to compile."""
    words = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")
