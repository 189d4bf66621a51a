import io
import sys
import threading

import pytest

from swjax.runtime import batches


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.terminal, self.written = terminal, threading.Event()

    def isatty(self):
        return self.terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.mark.parametrize(
    ("terminal", "asked", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_a_bar_is_for_a_terminal_unless_asked_for(monkeypatch, terminal, asked, shown):
    monkeypatch.setattr(batches, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", Stream(terminal))
    assert list(batches.with_progress("abc", 3, "letters", asked)) == ["a", "b", "c"]
    assert ("0/3" in sys.stderr.getvalue()) == shown


def test_the_bar_appears_while_nothing_advances(monkeypatch):
    monkeypatch.setattr(batches, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", Stream(terminal=True))
    with batches.progress_bar(None, "fitting"):
        assert sys.stderr.written.wait(60)
    assert "fitting [00:" in sys.stderr.getvalue()
