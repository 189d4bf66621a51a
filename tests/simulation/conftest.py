import pytest

from swjax.simulation.batches import LocalWorkers


@pytest.fixture
def short_batches(monkeypatch):
    """One call a batch, so that a short run has many."""
    monkeypatch.setattr(LocalWorkers, "batch_seconds", 0)
