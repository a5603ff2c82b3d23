"""The file that `--output` names."""

import os
from functools import partial
from pathlib import Path
from typing import Self

import click
from attrs import frozen

from rr_async.cli.event_loop import run
from rr_async.cli.questions import confirm
from rr_async.diagnostics.files import replace_file


@frozen
class OutputFile:
    """A file that is overwritten only with the user's consent, even if it appears later."""

    path: Path
    may_replace: bool

    @classmethod
    def prepare(cls, path: Path, *, yes: bool) -> Self:
        """Check the folder, and ask about an existing file, before the work is done."""
        check_folder(path)
        if path.is_file():
            run(partial(confirm, f"overwrite the file {path}", yes=yes))
        return cls(path, yes or path.is_file())

    def save(self, data: bytes) -> None:
        if self.may_replace and self.path.is_file():
            replace_file(self.path, data)
            return
        with self.path.open("wb" if is_special_file(self.path) else "xb") as file:
            # On Windows, NUL passes for a terminal.
            if file.isatty() and not _is_null_device(self.path):
                raise click.UsageError(
                    f"{self.path} is a terminal, which raw bytes could upset: name a file"
                )
            file.write(data)


def check_folder(path: Path) -> None:
    """Refuse a path at which no file can be made."""
    folder = path.parent
    if not (is_special_file(path) or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise click.UsageError(
            f"there is no folder {folder} that you can write to: create it, or choose another"
        )


def _is_null_device(path: Path) -> bool:
    return Path(os.path.abspath(path)) == Path(os.path.abspath(os.devnull))


def is_special_file(path: Path) -> bool:
    """Return whether `path` is a device or a pipe."""
    return path.exists() and not path.is_file()
