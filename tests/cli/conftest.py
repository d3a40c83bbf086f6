import json

import pytest

from offline_linrl.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Gives parsed JSON, the output, or with `fails` the message."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more, fails=False):
        arguments = [*command.split(), *map(str, more)]
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        out, err = capsys.readouterr()
        assert bool(stop.value.code) == fails, err
        if fails:
            return err
        return json.loads(out) if "--json" in arguments else out

    return run
