import csv
import json
import shutil

import pytest
import yaml

from mlcb_torch.cli import _sweep_plot
from mlcb_torch.cli._sweep import planned_runs
from mlcb_torch.cli.compare import main
from mlcb_torch.cli.main import main as mlcb

draw = _sweep_plot.save_plot


@pytest.fixture(autouse=True)
def skip_the_plot(monkeypatch):
    monkeypatch.setattr(_sweep_plot, "save_plot", lambda path, groups: None)


def add_run(root, name, overrides, served=0.5, holdout=None, **more):
    folder = root / str(name)
    (folder / ".hydra").mkdir(parents=True)
    (folder / ".hydra/overrides.yaml").write_text(yaml.safe_dump(overrides))
    summary = {"rounds": 10, "served_loss": served, "holdout_loss": holdout, "best": "cnn"}
    (folder / "summary.json").write_text(json.dumps(summary | more))
    return folder


def compare(root):
    main([str(root)])
    with (root / "comparison.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def sweep(tmp_path):
    """Twelve runs. Served loss is budget/100 + seed/10, plus 0.5 for halving."""
    grid = [(s, b, seed) for s in ("mlcb", "halving") for b in (2, 10) for seed in range(3)]
    for job, (scheduler, budget, seed) in enumerate(grid):
        overrides = [f"scheduler={scheduler}", "rounds=10", f"budget={budget}", f"seed={seed}"]
        served = budget / 100 + seed / 10 + 0.5 * (scheduler == "halving")
        add_run(tmp_path, job, overrides, served, served / 2, best="cnn" if seed else "mlp")
    task = ["scheduler=mlcb,halving", "rounds=10", "budget=2,10", "seed=range(3)"]
    sweeper = {"_target_": "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"}
    hydra = {"sweeper": sweeper | {"params": None}, "overrides": {"task": task}}
    (tmp_path / "multirun.yaml").write_text(yaml.safe_dump({"hydra": hydra}))
    return tmp_path


def test_mean_and_spread_over_seeds_in_the_order_of_the_sweep(sweep, capsys):
    rows = compare(sweep)
    assert list(rows[0])[:3] == ["scheduler", "budget", "runs"]
    assert [(row["scheduler"], row["budget"]) for row in rows] == [
        (scheduler, budget) for scheduler in ("mlcb", "halving") for budget in ("2", "10")
    ]
    assert [float(row["served_loss_mean"]) for row in rows] == pytest.approx([0.12, 0.2, 0.62, 0.7])
    assert [float(row["served_loss_std"]) for row in rows] == pytest.approx([0.1] * 4)
    assert [float(row["holdout_loss_std"]) for row in rows] == pytest.approx([0.05] * 4)
    lines = capsys.readouterr().out.splitlines()
    assert lines[2] == "mlcb       2       3     0.1200 ± 0.1000  0.0600 ± 0.0500  cnn (2 of 3)"
    assert len(lines) == 8, "a whole sweep needs no notes"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no summary.json"),
        ('{"served_loss": 0.1', "summary.json cannot be read"),
        ("[" * 100_000, "summary.json cannot be read"),
        ("[1]", "has no served_loss"),
        ('{"served_loss": null}', "served_loss is null"),
        ('{"served_loss": NaN}', "served_loss is NaN"),
        ('{"served_loss": 0.1, "holdout_loss": "low"}', 'holdout_loss is "low"'),
        ('{"served_loss": 0.1, "rounds": 4, "finished": false}', "stopped at round 4"),
    ],
    ids=range(8),
)
def test_a_run_without_a_result_is_reported_and_counted(sweep, capsys, content, cause):
    (sweep / "2/summary.json").unlink()
    if content:
        (sweep / "2/summary.json").write_text(content)
    row = compare(sweep)[0]
    assert (row["runs"], row["left_out"]) == ("2", "1")
    assert float(row["served_loss_mean"]) == pytest.approx(0.07)
    [note] = [line for line in capsys.readouterr().out.splitlines() if "Left out" in line]
    assert "run 2 (scheduler=mlcb rounds=10 budget=2 seed=2)" in note
    assert cause in note


def test_jobs_that_never_started_are_reported(sweep, capsys):
    for job in ("9", "10", "11/.hydra"):
        shutil.rmtree(sweep / job)
    (sweep / "11/summary.json").unlink()
    assert len(compare(sweep)) == 3
    out = capsys.readouterr().out
    assert "2 of the sweep's 12 runs have no folder" in out
    assert "Left out run 11: it has not started" in out


def test_yaml_builds_no_objects_and_resolves_nothing(tmp_path, capsys):
    add_run(tmp_path, 0, ["name=${oc.env:HOME}"])
    add_run(tmp_path, 1, ["name=plain"])
    tagged = add_run(tmp_path, 2, []) / ".hydra/overrides.yaml"
    tagged.write_text(f"- !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']")
    assert [row["name"] for row in compare(tmp_path)] == ["${oc.env:HOME}", "plain"]
    assert not (tmp_path / "made").exists()
    assert "Left out run 2: overrides.yaml is not a list" in capsys.readouterr().out


def test_files_saved_again_by_an_editor_read_the_same(sweep):
    before = compare(sweep)
    for file, encoding in [("0/summary.json", "utf-8-sig"), ("1/.hydra/overrides.yaml", "utf-16")]:
        (sweep / file).write_text((sweep / file).read_text(), encoding, newline="\r\n")
    assert compare(sweep) == before


def test_added_deleted_and_absent_overrides_and_a_single_seed(tmp_path):
    for job, overrides in enumerate([["+clip=1"], ["~clip"], [], ["++clip='a=b'"]]):
        add_run(tmp_path / "2030-01-01", f"10-00-0{job}", overrides)
    rows = compare(tmp_path)
    assert [row["clip"] for row in rows] == ["1", "(deleted)", "(default)", "a=b"]
    assert {(row["served_loss_std"], row["holdout_loss_mean"]) for row in rows} == {("", "")}


def test_means_that_could_mislead_get_a_note(tmp_path, capsys):
    add_run(tmp_path, 0, ["seed=0"], holdout=0.1)
    add_run(tmp_path, 1, ["seed=0"], rounds=9)
    compare(tmp_path)
    out = capsys.readouterr().out
    assert "share a seed" in out
    assert "differ in length (9, 10 rounds)" in out
    assert "only 1 of 2 runs have a holdout_loss" in out


def test_users_text_stays_text_in_the_table_the_csv_and_the_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_sweep_plot, "save_plot", draw)
    add_run(tmp_path, 0, [r"pool=$\frac$ 模型"], best="=1+1\x1b[2J")
    add_run(tmp_path, 1, ["pool=@SUM(A1)"], best='a,"b"\n\udcff')
    add_run(tmp_path, 2, ["pool=-0.5"], served=None)
    rows = compare(tmp_path)
    assert [row["pool"] for row in rows] == [r"$\frac$ 模型", "'@SUM(A1)", "-0.5"]
    assert [row["best"] for row in rows] == ["'=1+1\x1b[2J", 'a,"b"\n\\udcff', ""]
    assert "\x1b" not in capsys.readouterr().out
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_errors_name_the_cause(tmp_path):
    with pytest.raises(SystemExit, match="is not a folder"):
        main([str(tmp_path / "nowhere")])
    with pytest.raises(SystemExit, match="There are no runs"):
        main([str(tmp_path)])
    add_run(tmp_path, 0, [], served=None)
    with pytest.raises(SystemExit, match="nothing to compare"):
        main([str(tmp_path)])
    add_run(tmp_path, 1, [])
    with pytest.raises(SystemExit, match="Choose a folder with --out"):
        main([str(tmp_path), "--out", str(tmp_path / "1/summary.json")])
    main([str(tmp_path), "--out", str(tmp_path / "new/place")])
    assert (tmp_path / "new/place/comparison.csv").exists()


@pytest.mark.slow
def test_a_real_multirun(tmp_path, capsys):
    with pytest.raises(SystemExit):
        mlcb(["-m", "experiment=glm", "rounds=5", "budget=1,0", f"hydra.sweep.dir={tmp_path}"])
    [row] = compare(tmp_path)
    summary = json.loads((tmp_path / "0/summary.json").read_text())
    assert (float(row["served_loss_mean"]), row["best"]) == (
        summary["served_loss"],
        summary["best"],
    )
    assert "Left out run 1" in capsys.readouterr().out
    assert planned_runs(tmp_path) == 2
