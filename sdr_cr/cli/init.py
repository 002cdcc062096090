"""`sdr-cr init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sdr_cr.errors import InputError, RunError

_SETTINGS, _FLOWGRAPHS = "hw_configs", "flowgraphs"
_FLOWGRAPH_SUFFIXES = (".grc", ".yml", ".py")


def init(
    name: Annotated[
        str | None,
        Argument(metavar="[NAME]", help="A radio, or flowgraphs. Leave it out to see the choices."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace files that are already there.")
    ] = False,
) -> None:
    """Write a radio's starting settings, or the GNU Radio flowgraphs, into this folder."""
    settings = {path.stem: path for path in sorted(_starters(_SETTINGS).glob("*.toml"))}
    if name is None:
        print(_choices(settings))
    elif name == _FLOWGRAPHS:
        folder = Path(_FLOWGRAPHS)
        files = [x for x in _starters(_FLOWGRAPHS).iterdir() if x.suffix in _FLOWGRAPH_SUFFIXES]
        try:
            folder.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot make the folder {folder}: {error.strerror}. Run this in another folder."
            ) from None
        _write({folder / path.name: path for path in sorted(files)}, overwrite)
        print("Open a .grc file with gnuradio-companion.")
    elif (starter := settings.get(name.removesuffix(".toml"))) is not None:
        _write({Path(starter.name): starter}, overwrite)
        print("Read it and change what you need. Its first lines give the command that uses it.")
    else:
        raise InputError(
            f"There is nothing called {name!r}. Choose one of "
            f"{', '.join([*settings, _FLOWGRAPHS])}."
        )


def _starters(kind: str) -> Path:
    """Return a folder of starting files: in the package if installed, else atop the checkout."""
    package = Path(__file__).resolve().parent.parent
    for folder in (package / "starters" / kind, package.parent / kind):
        if folder.is_dir():
            return folder
    raise RunError(f"This installation of sdr-cr has no {kind}. Install it again.")


def _choices(settings: dict[str, Path]) -> str:
    about = {name: _first_sentence(path) for name, path in settings.items()}
    about[_FLOWGRAPHS] = "GNU Radio flowgraphs, and the block that runs sdr-cr."
    width = max(map(len, about))
    lines = [f"  {name:<{width}}  {text}" for name, text in about.items()]
    return "\n".join(["Give one of these names, as in `sdr-cr init usrp_b210`:", *lines])


def _first_sentence(path: Path) -> str:
    comment = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
    return comment.partition(". ")[0].rstrip(".") + "."


def _write(starters: dict[Path, Path], overwrite: bool) -> None:
    """Copy each starter to its key. If one may not be written, none is."""
    from sdr_cr.outputs import check_outputs, replacing

    if not overwrite and (taken := [str(path) for path in starters if path.exists()]):
        raise InputError(
            f"Nothing was written, to keep {', '.join(taken)}. Run this in another folder, or "
            "pass --overwrite."
        )
    check_outputs(starters, starters.values(), replace=overwrite)
    for path, starter in starters.items():
        # A file's comments name it by its place in the repository.
        text = starter.read_text(encoding="utf-8")
        with replacing(path) as file:
            file.write(text.replace(f"{_SETTINGS}/{starter.name}", starter.name))
        print(f"Wrote {path}")
