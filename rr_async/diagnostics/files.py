"""Save a file without losing the one that was there."""

import os
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path


def replace_file(path: Path, data: bytes) -> None:
    """Replace `path` atomically, and keep its mode."""
    path = path.resolve()
    # On Windows a file gets the rights of the folder that it is made in, and keeps them when moved.
    draft = path.with_name(f".rr-async-{os.urandom(8).hex()}")
    # No one may open the draft who could not open the file.
    mode = 0o600 if path.exists() else 0o666
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            file.write(data)
        with suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()
