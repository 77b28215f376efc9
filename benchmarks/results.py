"""Measured rows on disk: a JSON file for each, which says what code and run it is from."""

import dataclasses
import json
from pathlib import Path

from .harness import Outcome

PUBLISHED = Path(__file__).parent / "results"


def keep(folder: Path, row: str, title: str, setting: dict, outcome: Outcome) -> None:
    """Replace a row's result. Those of the same code on another JAX stay beside it."""
    path = folder / f"{row}.json"
    result = {"title": title, "setting": setting, **dataclasses.asdict(outcome)}
    others = [
        old
        for old in (json.loads(path.read_text()) if path.exists() else [])
        if old["setting"]["code"] == setting["code"] and jax_of(old) != jax_of(result)
    ]
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps([*others, result], indent=1, default=float) + "\n")


def load(folder: Path) -> dict[str, list[dict]]:
    """row -> its results, the oldest JAX first."""
    rows = {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
    return {row: sorted(results, key=_age) for row, results in rows.items()}


def jax_of(result: dict) -> str:
    return result["setting"]["versions"]["jax"]


def _age(result: dict) -> list[str]:
    return [part.zfill(4) for part in jax_of(result).split(".")]
