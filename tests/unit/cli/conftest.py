import pytest
from click.testing import CliRunner

from rp_module.cli.main import main
from tests.unit.cli.explaining import POLICY


@pytest.fixture
def explain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "policy.yaml").write_text(POLICY)

    def run(*arguments, input=None):
        arguments = ["explain", "--policy", "policy.yaml", *map(str, arguments)]
        return CliRunner().invoke(main, arguments, input=input, catch_exceptions=False)

    return run
