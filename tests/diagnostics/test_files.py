import errno
import os

import pytest

from rr_async.diagnostics.files import replace_file
from tests.systems import needs_posix_files


@needs_posix_files
def test_a_new_file_has_the_usual_mode(tmp_path):
    (usual := tmp_path / "usual").touch()
    replace_file(new := tmp_path / "new", b"new")
    assert (new.read_bytes(), new.stat().st_mode) == (b"new", usual.stat().st_mode)


def test_a_failure_names_and_keeps_the_file_and_leaves_no_draft(tmp_path, monkeypatch):
    def refuse(draft, _):
        assert draft.parent == path.parent
        raise PermissionError(errno.EACCES, "Access is denied", str(draft))

    (path := tmp_path.resolve() / "site.toml").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError) as caught:
        replace_file(path, b"new")
    assert caught.value.filename == str(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"old")
