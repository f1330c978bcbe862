"""A stored run keeps the defaults that it began with, whatever ships today."""

import hashlib
import json
import shutil
from pathlib import Path

import pytest
import yaml
from cli_toys import FIXTURES, failure, mlcb, summary, write_config
from fixtures import stored_runs

from mlcb_torch.cli._config import arguments, editions
from mlcb_torch.cli._shipped import SHIPPED

RUN = ("-cd", "conf", "stream=bars", "batch_size=8", "blend=stacked", "rounds=12")
ONLY_FITS_EARLIER = "pool.experts.norm.optimizer.lr=0.1"


def content(name, edition):
    """Of the file that a run of that edition reads."""
    folders = [editions.EARLIER / str(number) for number in range(edition, editions.PRESENT)]
    path = next(folder / name for folder in (*folders, SHIPPED) if (folder / name).exists())
    return yaml.safe_load(path.read_bytes())


def released(edition):
    return json.loads((FIXTURES / f"configs_of_edition_{edition}.json").read_text())


def means_the_same(name, then, now):
    """A stream or the main file may gain keys, since a resume compares only those it saved."""
    if name == "config.yaml" or name.startswith(("stream/", "hydra/")):
        return all(now.get(key, "gone") == then[key] for key in then.keys() - {"hydra"})
    return now == then


def test_every_file_of_edition_3_is_still_there_as_it_was():
    later = released(4)
    for name, digest in released(3).items():
        kept = editions.EARLIER / "3" / name
        then = yaml.safe_load(kept.read_bytes()) if kept.exists() else later[name]
        assert hashlib.sha256(json.dumps(then).encode()).hexdigest()[:12] == digest, name


def test_every_file_of_the_last_release_still_means_the_same():
    last = editions.PRESENT - 1
    changed = [
        name
        for name, then in released(last).items()
        if not means_the_same(name, then, content(name, last))
    ]
    assert changed == [], f"Put these, as they were released, in {editions.EARLIER / str(last)}."


def test_no_new_key_hides_an_argument_that_the_last_release_needs():
    """An earlier argument is only filled in where the file has no value for it."""
    last = editions.PRESENT - 1
    for name, then in released(last).items():
        wanted = editions.with_earlier_arguments(then, last)
        assert means_the_same(
            name, wanted, editions.with_earlier_arguments(content(name, last), last)
        ), name


def test_a_run_of_the_last_release_resumes_after_a_default_has_changed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = shutil.copytree(SHIPPED, tmp_path / "shipped")
    earlier = shutil.copytree(editions.EARLIER, tmp_path / "earlier")
    monkeypatch.setattr(editions, "EARLIER", earlier)
    for module in (arguments, editions):
        monkeypatch.setattr(module, "SHIPPED", shipped)
    write_config(earlier / "4/scheduler/drift.yaml", then := content("scheduler/drift.yaml", 4))
    write_config(shipped / "scheduler/drift.yaml", then | {"delta": 0.2})
    stored_runs.copy_inputs()
    shutil.copytree(FIXTURES / "runs_format_4/drift", "run")
    mlcb(*stored_runs.COMMANDS["drift"], "rounds=12", "resume=run")
    assert yaml.safe_load(Path("run/.hydra/config.yaml").read_text())["scheduler"]["delta"] == 0.05
    assert summary("run")["rounds"] == 12


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A run of the release, as if its pool had then been the default one."""
    monkeypatch.chdir(tmp_path)
    earlier = shutil.copytree(editions.EARLIER, tmp_path / "earlier")
    monkeypatch.setattr(editions, "EARLIER", earlier)
    (earlier / "3/pool").mkdir(exist_ok=True)
    shutil.copy(FIXTURES / "resume_conf/pool/moody.yaml", earlier / "3/pool/default.yaml")
    shutil.copytree(FIXTURES / "resume_conf/stream", "conf/stream")
    Path("sweep/0").mkdir(parents=True)
    shutil.copy(FIXTURES / "checkpoint_format_3.pt", "sweep/0/checkpoint.pt")
    return "sweep/0"


def names(folder):
    return {row["name"] for row in summary(folder)["experts"]}


def test_a_run_keeps_its_pool_through_every_later_resume(stored):
    mlcb("-m", *RUN, "resume=auto", "hydra.sweep.dir=sweep")
    mlcb(*RUN, ONLY_FITS_EARLIER, "rounds=13", f"resume={stored}")
    assert (summary(stored)["rounds"], names(stored)) == (13, {"dropout", "norm", "line"})


def test_what_the_user_changed_is_still_refused(stored, capsys):
    assert "pool lost" in failure(capsys, *RUN, "pool=vision", f"resume={stored}")
    pool = yaml.safe_load((FIXTURES / "resume_conf/pool/moody.yaml").read_text())
    pool["experts"]["norm"]["optimizer"]["lr"] = 0.2
    write_config(Path("conf/pool/default.yaml"), pool)
    assert "lr was 0.1 and is now 0.2" in failure(capsys, *RUN, f"resume={stored}")


def test_a_new_run_that_names_an_earlier_key_gets_the_earlier_files(stored, capsys):
    mlcb(*RUN, ONLY_FITS_EARLIER, "rounds=1", "hydra.run.dir=new")
    assert "earlier version" in capsys.readouterr().err
    assert names("new") == {"dropout", "norm", "line"}


def test_earlier_arguments_fill_in_but_never_overrule(stored):
    write_config(editions.EARLIER / "3/arguments.yaml", {"nets.*": {"width": 1, "depth": 2}})
    specs = [{"_target_": "nets.Net", "depth": 5}, {"_target_": "other.Net"}]
    filled = editions.with_earlier_arguments({"models": specs}, edition=2)
    assert filled == {"models": [specs[0] | {"width": 1}, specs[1]]}
    assert editions.with_earlier_arguments(specs, editions.PRESENT) == specs
