"""`sdr-cr init`, from the checkout. test_install.py runs it from a wheel."""

import pytest

from sdr_cr.cli.init import init
from sdr_cr.config import load_settings
from sdr_cr.errors import InputError
from tests.support import ROOT, cli

SETTINGS = sorted((ROOT / "hw_configs").glob("*.toml"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("shipped", SETTINGS, ids=lambda path: path.stem)
def test_settings_are_the_shipped_ones_and_name_their_new_place(tmp_path, shipped):
    init(shipped.stem)
    (written,) = tmp_path.iterdir()
    assert load_settings(written) == load_settings(shipped)
    assert f"--config {written.name}" in written.read_text()


def test_no_name_or_a_wrong_one_lists_the_choices(tmp_path):
    listed, refused = cli("init").stdout, cli("init", "../pyproject", status=2).stderr
    for name in (*(path.stem for path in SETTINGS), "flowgraphs"):
        assert name in listed
        assert name in refused
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "file"), [("pluto", "pluto.toml"), ("flowgraphs", "flowgraphs/sdr_cr_receiver.py")]
)
def test_nothing_is_replaced_without_overwrite(tmp_path, name, file):
    mine = tmp_path / file
    mine.parent.mkdir(exist_ok=True)
    mine.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        init(name)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [mine]
    assert mine.read_text() == "mine"
    init(name, overwrite=True)
    assert "sdr-cr" in mine.read_text()


def test_a_file_in_the_place_of_the_folder_is_kept(tmp_path):
    (tmp_path / "flowgraphs").write_text("mine")
    with pytest.raises(InputError, match="Cannot make the folder"):
        init("flowgraphs", overwrite=True)
    assert (tmp_path / "flowgraphs").read_text() == "mine"
