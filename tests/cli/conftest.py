import pytest
import torch

from tsfast.cli import main


@pytest.fixture
def tsfast_command(capsys):
    """Runs a command line, and gives its exit status, output and error output."""

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    threads = torch.get_num_threads()
    yield run
    torch.set_num_threads(threads)
