import json
from typing import NamedTuple

import jax  # noqa: F401 - once JAX is imported, commands leave this process's compile cache alone
import pytest

from jaxspline.cli.app import app


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))


@pytest.fixture
def run(capsys):
    """Runs a command line, and any further arguments, in this process; checks its status.

    Workers would each have to import everything anew, so they start only if the line asks.
    """

    def call(line, *more, status=0):
        arguments = [*line.split(), *map(str, more)]
        if arguments[0] in ("compress", "decompress", "verify") and "--jobs" not in arguments:
            arguments += ["--jobs", "1"]
        with pytest.raises(SystemExit) as ending:
            app(arguments, prog_name="jaxspline")
        outcome = Outcome(ending.value.code, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return call
