import pytest
from click.testing import CliRunner

from jaxfilter.app.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command line in an empty folder, check its exit code and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(arguments), catch_exceptions=False)
        assert result.exit_code == code, result.output
        if code == 0:
            return result.stdout
        assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
        return result.stderr

    return run
