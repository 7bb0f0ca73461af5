import pytest


@pytest.fixture
def compute(command, monkeypatch):
    """Runs a command line as `command` does, but prints no table, and returns what it said.

    The table is a quarter of a tiny run's time, and most of these tests never read it.
    """

    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr("pipeline.cli.terminal.print_summary", lambda *_: None)
            return command(*arguments).err

    return run
