import pytest

from rr_async.service.journal import journal
from tests.service.journal.support import Disk


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


@pytest.fixture
def disk(monkeypatch):
    monkeypatch.setattr(journal, "_RETRY_SECONDS", 0.01)
    return Disk(monkeypatch)
