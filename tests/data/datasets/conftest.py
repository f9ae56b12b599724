import pooch
import pytest


@pytest.fixture
def offline(monkeypatch):
    """Fail where a download would start."""
    monkeypatch.setattr(pooch.HTTPDownloader, "__call__", lambda *_: pytest.fail("A download."))
