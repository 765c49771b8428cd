import pytest

from tests.cards.fake import FakeCard
from tests.daemon.conftest import setup  # noqa: F401


@pytest.fixture
def card(monkeypatch):
    return FakeCard(monkeypatch)
