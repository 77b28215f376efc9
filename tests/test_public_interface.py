"""The public names and signatures are pinned: programs written against them must keep working.

To add to them, run `python -m tests.test_public_interface`, and check that no line has gone.
"""

import dataclasses
import inspect
from pathlib import Path

import randprox_jax as rp
from docs.interface import MEMBERS, RETURNED, exports, members
from randprox_jax.driver._history import History
from randprox_jax.driver._stats import Stats

PINNED = Path(__file__).with_name("public_interface.txt")


class Default(str):
    __repr__ = str.__str__


def signature(value):
    """The parameters and their defaults, without the annotations."""
    if not callable(value):
        return ""
    parameters = [
        parameter.replace(annotation=parameter.empty, default=plain(parameter.default))
        for parameter in inspect.signature(value).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def plain(default):
    if default is inspect.Parameter.empty or isinstance(default, None | int | float | str | tuple):
        return default
    return Default(f"{type(default).__name__}()")


def has_member(cls, name):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    return hasattr(cls, name) or name in (*fields, *getattr(cls, "__abstractvars__", ()))


def interface():
    lines = []
    for module, contents in exports():
        for name, value in contents.items():
            lines.append(f"{module}.{name}{'' if name in RETURNED else signature(value)}")
            for member in members(module, name):
                assert has_member(value, member), f"{name}.{member} is gone"
                lines.append(f"{module}.{name}.{member}{signature(getattr(value, member, None))}")
    # These types are only ever returned, so their fields are public and their constructors not.
    for cls in (Stats, History):
        lines += [f"{cls.__name__}.{field.name}" for field in dataclasses.fields(cls)]
    lines += [f"Result.{code.name} = {int(code)}" for code in rp.Result]
    return lines


def test_the_interface_is_the_pinned_one():
    assert interface() == PINNED.read_text().splitlines()


def test_members_are_listed_only_for_exported_classes():
    assert set(MEMBERS) <= {name for _, contents in exports() for name in contents}


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
