"""Sharing the cases of a grid between CI and `make test-exhaustive`."""

import pytest


def in_ci(cases, chosen, quick=()):
    """The cases as parameters: some `quick`, the `chosen` ones slow, and the rest exhaustive."""
    assert {*chosen, *quick} <= set(cases)

    def marks(case):
        if case in quick:
            return []
        return [pytest.mark.slow if case in chosen else pytest.mark.exhaustive]

    return [pytest.param(case, marks=marks(case)) for case in cases]
