"""The docs' examples run, and their tables and links are true."""

import inspect
import json
import re
import shlex
import shutil
import subprocess
import sys

import jsonschema
import msgspec
import pytest
import typer

import sdr_cr
from docs.generate import pages
from sdr_cr import load_settings, subscribe
from sdr_cr.cli import _build_app
from sdr_cr.messages import Beam, Decision, Onset, Plan, Record, Status
from tests.support import ROOT, cli, free_endpoint, records, started

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What the transmitter's example takes for granted.
RADIO = """
class my_radio:
    def send(samples, start, stop):
        print(len(samples))
        raise SystemExit(not start < stop)
"""


FILE = re.compile(r"<!-- file (\S+) -->\n```\w+\n(.*?)```", re.DOTALL)
TESTED = "<!-- tested -->\n"


def blocks(language, marker=""):
    """Each page's examples. A block that the reader is to save as a file is not one."""
    pattern = re.compile(rf"{marker}```{language}\n(.*?)```", re.DOTALL)
    return [(x, code) for x in PAGES for code in pattern.findall(FILE.sub("", x.read_text()))]


def commands(code):
    for line in code.splitlines():
        words = shlex.split(line.rpartition("| ")[2], comments=True)
        if words and words[0].endswith("sdr-cr"):
            yield words[1:]


@pytest.fixture(scope="module")
def live_run(tmp_path_factory):
    out, port, log = free_endpoint(), free_endpoint(), tmp_path_factory.mktemp("run") / "log"
    flags = ("--rate", "1e5", "--set", "frame.duration_s=0.1", "--jsonl", log)
    with started("run", "sim:", *flags, "--publish", out, "--control", port):
        next(subscribe(out, timeout_s=90))
        yield out, port, log


def test_generated_parts_are_up_to_date():
    assert [path.name for path, text in pages().items() if path.read_text() != text] == [], (
        "make docs"
    )


@pytest.mark.slow
def test_python_examples_run(live_run, tmp_path):
    (tmp_path / "testbed.toml").write_text("")
    assert len(blocks("python")) >= 5
    for page, code in blocks("python"):
        code = code.replace("tcp://127.0.0.1:5755", live_run[0]).replace(
            "tcp://127.0.0.1:5758", live_run[1]
        )
        done = subprocess.run(
            [sys.executable, "-c", RADIO + code],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=90,
        )
        assert done.returncode == 0, f"{page.name}: {done.stderr}"
        assert done.stdout


def test_real_messages_follow_the_schema(live_run):
    schema = json.loads((ROOT / "docs" / "messages.schema.json").read_text())

    def check(name, value):
        jsonschema.validate(value, schema | {"$ref": f"#/$defs/{name}"})

    seen = set()
    for message in subscribe(live_run[0], ("decision", "beam", "status"), timeout_s=30):
        check(type(message).__name__, json.loads(msgspec.json.encode(message)))
        if len(seen := seen | {type(message)}) == 3 and live_run[2].stat().st_size:
            break
    record = records(live_run[2].read_text().partition("\n")[0])[0]
    check("Record", record)
    with pytest.raises(jsonschema.ValidationError):
        check("Record", record | {"occupancy": "free"})


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted({x for x, _ in blocks("sh", TESTED)}), ids=lambda x: x.name)
def test_shell_examples_that_need_no_radio_run(page, tmp_path):
    """In order, and in a folder with only the files that the page gives, as after `pip install`."""
    for name, content in FILE.findall(page.read_text()):
        (tmp_path / name).write_text(content)
    if "--config hw_configs/" in page.read_text():
        shutil.copytree(ROOT / "hw_configs", tmp_path / "hw_configs")
    lines = [words for x, code in blocks("sh", TESTED) if x == page for words in commands(code)]
    assert lines
    for words in lines:
        assert cli(*words, cwd=tmp_path).stdout


def test_the_tutorial_is_tested_up_to_the_radio():
    tested = [code for page, code in blocks("sh", TESTED) if page.name == "tutorial.md"]
    names = {words[0] for code in tested for words in commands(code)}
    assert names == {"demo", "simulate", "replay", "report", "design", "sweep", "init"}


@pytest.mark.parametrize("kind", [Decision, Beam, Onset, Status, Plan, Record])
def test_the_manual_names_every_field_of_a_message(kind):
    manual = (ROOT / "docs" / "messages.md").read_text()
    assert [x for x in kind.__struct_fields__ if not re.search(rf"`{x}[`.]", manual)] == []


def test_the_manual_names_all_of_the_api():
    manual = (ROOT / "docs" / "api.md").read_text()
    names = [*sdr_cr.__all__, *inspect.signature(sdr_cr.Receiver).parameters]
    assert [x for x in names if not re.search(rf"`{x}[`(]", manual)] == ["settings"]


def test_all_other_shell_examples_parse():
    group = typer.main.get_command(_build_app())
    lines = [words for _, code in blocks("sh") for words in commands(code)]
    assert len(lines) > 25
    for name, *words in lines:
        assert group.commands[name].make_context(name, words).params


def test_settings_examples_load(tmp_path):
    for _, code in blocks("toml"):
        (tmp_path / "a.toml").write_text(code)
        assert load_settings(tmp_path / "a.toml") != load_settings()


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings
                ]
    assert [x.name for x in PAGES[1:] if f"(docs/{x.name})" not in PAGES[0].read_text()] == []
