"""Running the command in this process, on small files."""

import json
from typing import NamedTuple

import pytest

from randprox_jax.cli import main
from tests.cli.files import FILES


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder, capfd):
    def run(line, *more):
        return Run(main([*line.split(), *map(str, more)]), *capfd.readouterr())

    return run
