"""Files that the tests write."""

import pytest


@pytest.fixture
def saved(tmp_path):
    """A function that saves text or bytes, untouched, under a name that tells nothing."""

    def save(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
