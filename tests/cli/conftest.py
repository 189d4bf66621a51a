import json
import shlex
from typing import NamedTuple

import pytest

from swjax.cli import main


class Ended(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: Ended(main([*shlex.split(line), *map(str, more)]), *capsys.readouterr())


@pytest.fixture
def as_json(command):
    def run(line, *more):
        ended = command(line, *more, "--json")
        assert ended.code == 0, ended.err
        return json.loads(ended.out, parse_constant=pytest.fail)

    return run
