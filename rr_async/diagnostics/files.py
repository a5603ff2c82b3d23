"""Save a file without losing the one that was there."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path


def replace_file(path: Path, data: bytes) -> None:
    """Replace `path` atomically, and keep its permissions."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".rr-async-") as folder:
        temporary = Path(folder, path.name)
        temporary.write_bytes(data)
        with suppress(FileNotFoundError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
