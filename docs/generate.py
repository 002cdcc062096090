"""Writes the parts of the docs that follow from the types: `make docs`. A test keeps them true."""

import json
import re
from pathlib import Path

import msgspec
from msgspec import inspect

from sdr_cr.config import Settings
from sdr_cr.config.sections import SimulatedPrimary
from sdr_cr.messages import FLAGS, Beam, Decision, Onset, Record, Status

HERE = Path(__file__).parent
_BETWEEN = re.compile(r"(<!-- generated -->\n).*(<!-- end -->)", re.DOTALL)


def _kind(info):
    if isinstance(info, inspect.Metadata):
        return _kind(info.type)
    if isinstance(info, inspect.UnionType):
        return " or ".join(_kind(x) for x in info.types if not isinstance(x, inspect.NoneType))
    if isinstance(info, inspect.LiteralType):
        return ", ".join(f"`{value}`" for value in info.values)
    if isinstance(info, inspect.ListType):
        return "matrix" if isinstance(info.item_type, inspect.ListType) else "list"
    names = {inspect.BoolType: "true or false", inspect.IntType: "integer", inspect.StrType: "text"}
    return names.get(type(info), "number")


def _settings_table(name, info):
    yield f"## `[{name}]`\n\n{info.cls.__doc__}\n"
    yield "| key | type | default | meaning |\n|---|---|---|---|"
    for key in info.fields:
        default = "" if key.default is None else f"`{json.dumps(key.default)}`"
        meaning = key.type.extra_json_schema["description"]
        yield f"| `{key.name}` | {_kind(key.type)} | {default} | {meaning} |"
    yield ""


def _settings_tables():
    for section in inspect.type_info(Settings).fields:
        if isinstance(section.type, inspect.StructType):
            yield from _settings_table(section.name, section.type)
        if section.name == "simulation":
            entry = inspect.type_info(SimulatedPrimary)
            yield from _settings_table("[simulation.primaries]", entry)


def _flag_table():
    yield "| flag | meaning |\n|---|---|"
    yield from (f"| `{flag}` | {meaning} |" for flag, meaning in FLAGS.items())


def _null_last(node):
    """Versions of msgspec differ in where they put the null of an optional field."""
    node.get("anyOf", []).sort(key=lambda choice: choice == {"type": "null"})
    return node


def pages():
    """Map each generated file to what it should hold."""
    _, definitions = msgspec.json.schema_components([Decision, Beam, Onset, Status, Record])
    definitions = json.loads(json.dumps(definitions), object_hook=_null_last)
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", "$defs": definitions}
    found = {HERE / "messages.schema.json": json.dumps(schema, indent=1) + "\n"}
    for name, lines in (("settings.md", _settings_tables()), ("messages.md", _flag_table())):
        table = "\n".join(lines).rstrip() + "\n"
        text = (HERE / name).read_text()
        found[HERE / name] = _BETWEEN.sub(
            lambda match, table=table: match[1] + table + match[2], text
        )
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text)
