"""What every refusal of a file must say."""

import pytest

from randprox_jax.io import FileError


def assert_refused(read, path, line, words, **options):
    with pytest.raises(FileError) as caught:
        read(path, **options)
    message = str(caught.value)
    assert message.startswith(f"{path}, line {line}: " if line else f"{path}: ")
    assert words in message, message
    assert "\n" not in message
