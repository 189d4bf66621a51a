import pytest

from swjax.simulation.running import batches
from swjax.simulation.running.local import LocalWorkers


@pytest.fixture
def calls(monkeypatch):
    """The first and last replicate of each call of a kernel."""
    seen, run = [], batches.estimates_of
    monkeypatch.setattr(batches, "estimates_of", lambda *given: seen.append(given[1:3]) or run(*given))
    return seen


@pytest.fixture
def short_batches(monkeypatch):
    """One call a batch, so that a short run has many."""
    monkeypatch.setattr(LocalWorkers, "batch_seconds", 0)
