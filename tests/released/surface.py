"""Every public name, as one sorted list. `python -m tests.released.surface` prints it."""

import inspect

import msgspec
import typer

import sdr_cr
from sdr_cr.cli import _build_app
from sdr_cr.config.loading import key_types
from sdr_cr.messages import FLAGS


def _fields(prefix, info):
    for member in getattr(info, "types", ()):
        yield from _fields(prefix, member)
    if hasattr(info, "item_type"):
        yield from _fields(prefix, info.item_type)
    for field in getattr(info, "fields", ()):
        yield f"{prefix}.{field.name}"
        yield from _fields(f"{prefix}.{field.name}", field.type)


def _arguments(name, function):
    yield name
    parameters = inspect.signature(function).parameters.values()
    for position, each in enumerate(x for x in parameters if x.name != "self"):
        if not each.name.startswith("_"):
            yield f"{name}({position if each.kind != each.KEYWORD_ONLY else '*'}: {each.name})"


def _python():
    for name in sdr_cr.__all__:
        thing = getattr(sdr_cr, name)
        if inspect.isfunction(thing):
            yield from _arguments(name, thing)
            continue
        yield name
        if issubclass(thing, msgspec.Struct) and name != "Settings":
            yield from _fields(name, msgspec.inspect.type_info(thing))
        for key, member in vars(thing).items():
            if inspect.isfunction(member) and (key == "__init__" or key[0] != "_"):
                yield from _arguments(f"{name}.{key}", member)
            elif isinstance(member, property):
                yield f"{name}.{key}"


def surface():
    commands = typer.main.get_command(_build_app()).commands
    flags = (
        f"sdr-cr {name} {opt}"
        for name, x in commands.items()
        for each in x.params
        for opt in each.opts
        if opt[0] == "-"
    )
    names = {*_python(), *flags, *(f"sdr-cr {x}" for x in commands)}
    return sorted(names | {f"setting {x}" for x in key_types()} | {f"flag {x}" for x in FLAGS})


if __name__ == "__main__":
    print("\n".join(surface()))
