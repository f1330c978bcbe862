"""What a release stored keeps its own preparation and its own split."""

import json
import shutil
from pathlib import Path

import pytest
from cli_toys import FIXTURES, mlcb, summary
from fixtures import source_runs


@pytest.mark.parametrize("name", source_runs.COMMANDS)
def test_its_export_answers_and_its_run_resumes_as_before(name, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    source_runs.write_inputs()
    shutil.copytree(FIXTURES / "source_runs_format_4" / name, "run")
    expected, then = (
        json.loads(Path("run", file).read_text()) for file in ("expected.json", "best_model.json")
    )
    assert source_runs.predictions(name, "run") == pytest.approx(expected["predictions"], abs=2e-3)
    assert "answers differently" not in caplog.text
    mlcb(*source_runs.command(name), f"rounds={source_runs.STORED_ROUNDS}", "resume=run")
    assert summary("run")["holdout_loss"] == pytest.approx(expected["holdout_loss"], rel=0.01)
    mlcb(*source_runs.command(name), "rounds=8", "resume=run")
    now = json.loads(Path("run/best_model.json").read_text())
    assert (now["format"], now["preprocessing"]) == (then["format"], then["preprocessing"])
    if name == "pictures":
        assert now["network"]["pictures"] == then["network"]["pictures"]
    if name == "texts":
        assert now["network"]["tokenizer"]["max_tokens"] == 128
