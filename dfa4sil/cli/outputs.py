"""Checking where a command will write, before it starts."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.files import check_writable


def claim(paths: Iterable[Path | None], overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Refuse outputs that cannot be written, that collide, or that exist without leave."""
    taken = set()
    for path in filter(None, paths):
        target = check_writable(path)
        if target in taken:
            raise Dfa4silError(f"{path} is named for two different files. Give each its own name.")
        taken.add(target)
        if not target.exists():
            continue
        sources = [source.expanduser() for source in inputs]
        if any(source.exists() and target.samefile(source) for source in sources):
            raise Dfa4silError(f"{path} is an input of this command. Write to another file.")
        if not overwrite:
            raise Dfa4silError(f"{path} already exists. Give another name, or add --overwrite.")


def make_folder(folder: Path) -> Path:
    folder = folder.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise Dfa4silError(
            f"Cannot make the folder {folder}: {cause}. Give another with --output."
        ) from None
    return folder
