import shlex

import pytest

from tsfast.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, fails=False):
        status = main(shlex.split(command))
        run.out, errors = capsys.readouterr()
        assert bool(status) == fails, errors
        return run.out + errors

    return run
