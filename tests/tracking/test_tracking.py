import gc
import html
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams import metadata as hparams_metadata
from tracking_toys import (
    Scripted,
    as_tensorboard_reads,
    curves,
    everything,
    last_string,
    logged,
    through_a_file,
    values,
)

from mlcb_torch import Selector
from mlcb_torch.tracking import TensorBoardLogger

import toys

AWKWARD_NAMES = [
    "mlp(64)", "mlp[64]", "a/b", "a_b", "A_B", "..", "../up", "/abs", "c++", r"$\frac$", "nul",
    "<b>x</b>|*y* `z` &amp; [l](u)", "模型", "two\nlines\0", "x.tfevents", "é" * 300, "é" * 301,
]  # fmt: skip


def test_curves_end_on_the_leaderboard_and_leave_the_run_as_it_is(tmp_path):
    selector = Selector(toys.pool(), budget=2)
    with TensorBoardLogger(selector, tmp_path):
        results = toys.run(selector, 30)
    assert results == toys.run(Selector(toys.pool(), budget=2), 30)
    main = curves(tmp_path)
    for row in selector.leaderboard():
        own = curves(tmp_path / "experts" / row.name)
        for kind in ("lcb", "mean_loss", "ucb"):
            assert main[f"{kind}/{row.name}"][30] == pytest.approx(getattr(row, kind))
            assert own[f"experts/{kind}"] == main[f"{kind}/{row.name}"]
        assert main[f"updates/{row.name}"][30] == row.updates
        assert own["experts/budget_share"][30] == pytest.approx(row.updates / 60)
        steps, shares = zip(*own["experts/advisor"].items(), strict=True)
        advised = sum(result.advisor == row.name for result in results)
        assert np.diff(steps, prepend=0) @ shares == pytest.approx(advised)
    step, advisor = values(tmp_path)["advisor"][-1]
    assert advisor.tensor.string_val[0].decode() == results[step - 1].advisor
    assert len(as_tensorboard_reads(tmp_path, "served/loss")) == len(main["served/loss"]) >= 10


def test_served_loss_leaves_no_round_out_and_weighs_examples(tmp_path):
    losses, sizes = np.random.default_rng(0).random(201), np.arange(201) % 7 + 1
    selector = Scripted({"only": 0.5})
    with TensorBoardLogger(selector, tmp_path):
        selector.play(200, losses.item, sizes.item)
    main, start = curves(tmp_path), 1
    for step, value in main["served/loss"].items():
        for first, got in ((start, value), (1, main["served/mean_loss"][step])):
            span = slice(first, step + 1)
            assert got == pytest.approx(np.average(losses[span], weights=sizes[span]))
        start = step + 1
    assert start == 201


@pytest.mark.parametrize("optimum", [0.0, 0.125])
def test_regret_against_a_known_optimum(tmp_path, optimum):
    main = logged(tmp_path, {"a": 0.2, "b": 0.4}, 100, optimal_loss=optimum)
    regret = main["regret/cumulative"]
    assert regret == pytest.approx({t: t * (0.5 - optimum) for t in main["served/loss"]})
    assert {tag for tag in main if "regret" in tag} == {"regret/cumulative", "regret/bound"}


def test_regret_is_an_estimate_with_an_interval_when_the_optimum_is_unknown(tmp_path):
    main = logged(tmp_path, {"a": 0.4, "b": 0.3}, 200)
    assert "regret/cumulative" not in main
    assert main["regret/estimate"][200] == pytest.approx(200 * (0.5 - 0.3))
    assert main["regret/estimate_lower"][200] == pytest.approx(200 * (0.5 - 0.4))
    assert main["regret/estimate_upper"][200] == pytest.approx(200 * (0.5 - 0.1))
    assert b"estimated" in last_string(tmp_path, "custom_scalars__config__")


def test_top_m_regret_needs_every_optimum_in_the_pool(tmp_path):
    optima = {"a": 0.4, "b": 0.3, "c": 0.2, "d": 0.1}
    main = logged(tmp_path / "all", optima, 101, 2, expert_optima=optima | {"not in the pool": 0})
    # {a, b} trains in odd rounds and is 0.2 worse than {c, d}, which trains in the even ones.
    top_m = main["regret/top_m"]
    assert top_m == pytest.approx({t: 0.2 * math.ceil(t / 2) for t in main["served/loss"]})
    assert main["regret/cumulative"][101] == pytest.approx(101 * (0.5 - 0.1))
    main = logged(tmp_path / "some", optima | {"e": 0.5}, 10, 2, expert_optima=optima)
    assert not {"regret/top_m", "regret/cumulative"} & main.keys()


@pytest.mark.parametrize(("experts", "slack"), [(4, 0.002), (100, 0.05)])
def test_the_papers_bound_is_the_sum_of_the_widths(tmp_path, experts, slack):
    means = {f"e{index}": 0.5 - index / 1000 for index in range(experts)}
    selector = Scripted(means, budget=2)
    selector.radius = lambda n: math.sqrt(math.log(9 * n) / n) + 4 / n
    with TensorBoardLogger(selector, tmp_path, expert_optima=means):
        selector.play(3000)
    sums = np.cumsum([0] + [3 * selector.radius(n) for n in range(1, 3001)])
    bound = curves(tmp_path)["regret/bound"]
    assert bound.keys() == curves(tmp_path)["served/loss"].keys()
    for t, got in bound.items():
        updates = np.bincount(np.arange(2 * t) % experts, minlength=experts)
        exact = sums[updates[-1]] + sums[updates].sum() / 2
        assert got == pytest.approx(exact, rel=0.002 if t == 3000 else slack)


def test_the_papers_bound_never_falls_when_the_lead_changes(tmp_path):
    selector = Scripted({"old": 0.3})
    with TensorBoardLogger(selector, tmp_path):
        selector.play(200)
        selector.means["new"] = -1.0
        selector.play(200)
    bound = list(curves(tmp_path)["regret/bound"].values())
    assert bound == sorted(bound)
    assert bound[-1] > bound[len(bound) // 2]


def test_forecasts_are_shown_everywhere_and_the_best_come_first(tmp_path):
    selector = Selector(dict(reversed(toys.pool().items())) | {"a(1)": toys.expert()}, budget=2)
    with TensorBoardLogger(selector, tmp_path) as logger:
        results = toys.run(selector, 60)
        logger.save_picture(tmp_path / "run.svg")
    main, board = curves(tmp_path), selector.leaderboard()
    for row in board:
        for kind in ("forecast_low", "forecast", "forecast_high"):
            assert main[f"{kind}/{row.name}"][60] == pytest.approx(getattr(row, kind))
        overlaid = curves(tmp_path / "experts" / row.name)["experts/forecast"]
        assert overlaid == main[f"forecast/{row.name}"]
        assert f"{row.forecast:.5g} (".encode() in last_string(tmp_path, "leaderboard")
    lost, lowest = sum(result.loss for result in results), min(row.forecast for row in board)
    assert main["regret/estimate"][60] == pytest.approx(lost - 60 * lowest, rel=1e-5)
    _, *groups = Layout.FromString(last_string(tmp_path, "custom_scalars__config__")).category
    names = [row.name for row in board]
    assert names != sorted(names)
    # TensorBoard draws band charts last to first.
    assert [[chart.title for chart in group.chart][::-1] for group in groups] == [names, names]
    assert all(chart.margin.series[0].lower in main for chart in groups[1].chart)
    assert "Forecast, 80% band" in (tmp_path / "run.svg").read_text("utf-8")


def test_a_rule_without_forecasts_shows_none(tmp_path):
    assert not any("forecast" in tag for tag in logged(tmp_path, {"a": 0.4}, 10))
    assert b"Forecast" not in last_string(tmp_path, "leaderboard")


def test_infinite_bounds_keep_a_band_in_step(tmp_path):
    selector = Scripted({"a": 0.2, "b": 0.3})
    selector.radius = lambda n: math.inf if n < 3 else 1 / n
    with TensorBoardLogger(selector, tmp_path) as logger:
        selector.play(20)
        logger.save_picture(tmp_path / "run.png")
    main = curves(tmp_path)
    assert main["lcb/a"].keys() == main["mean_loss/a"].keys() == main["ucb/a"].keys()
    assert math.isnan(main["ucb/a"][1])
    assert main["ucb/a"][20] == pytest.approx(0.3)
    assert not any(math.isinf(value) for curve in main.values() for value in curve.values())
    assert "regret/bound" not in main
    picture = values(tmp_path)["run"][0][1].image
    assert picture.encoded_image_string == (tmp_path / "run.png").read_bytes()


@pytest.mark.filterwarnings("ignore:html5lib's sanitizer")
def test_names_stay_text(tmp_path):
    from tensorboard.plugin_util import markdown_to_safe_html

    folder = tmp_path / "deep" / "run"
    selector = Scripted(dict.fromkeys([*AWKWARD_NAMES, "lone\udcff"], 0.5), budget=6)
    with TensorBoardLogger(selector, folder) as logger:
        selector.play(6)
        logger.save_picture(folder / "run.svg")
    main = curves(folder)
    assert all(f"lcb/{name}" in main for name in AWKWARD_NAMES)
    runs = {file.parent for file in tmp_path.rglob("events.out.*")} - {folder}
    assert {run.parent for run in runs} == {folder / "experts"}
    assert len({run.name.casefold() for run in runs}) == len(selector.means)

    charts = Layout.FromString(last_string(folder, "custom_scalars__config__")).category[1].chart
    assert {chart.title for chart in charts} > set(AWKWARD_NAMES)
    bands = [chart.margin.series[0] for chart in charts]
    tags = [tag for band in bands for tag in (band.lower, band.value, band.upper)]
    assert len(set(tags)) == 3 * len(selector.means)
    assert all(tag in main and re.fullmatch(tag, tag) for tag in tags)

    page = markdown_to_safe_html(last_string(folder, "leaderboard"))
    cells = [html.unescape(cell) for cell in re.findall(r"<tr>\s*<td[^>]*>([^<]*)</td>", page)]
    assert set(cells) == {*AWKWARD_NAMES, r"two\nlines\x00", r"lone\udcff"} - {"two\nlines\0"}
    assert r"<!-- $\frac$ -->" in (folder / "run.svg").read_text("utf-8")


def test_experts_come_go_and_fail(tmp_path):
    saboteur = toys.Saboteur()
    selector = Selector(toys.pool(2) | {"frail": toys.expert(saboteur)}, budget=3)
    with TensorBoardLogger(selector, tmp_path) as logger:
        toys.run(selector, 12)
        saboteur.mode = "raise"
        selector.remove("e0")
        selector.add("late", toys.expert())
        toys.run(selector, 8, start=12)
        selector.remove("e1")
        selector.add("e1", toys.expert())
        toys.run(selector, 5, start=20)
        logger.save_picture(tmp_path / "run.svg")
    main = curves(tmp_path)
    assert max(main["updates/e0"]) <= 12 < min(main["updates/late"])
    assert [main[f"updates/{name}"][25] for name in ("late", "e1", "frail")] == [13, 5, 12]
    assert all(math.isfinite(value) for curve in main.values() for value in curve.values())
    assert re.search(rb"frail.*failed: .*sabotage", last_string(tmp_path, "leaderboard"))
    picture = (tmp_path / "run.svg").read_text("utf-8")
    assert "e0 (removed)" in picture
    assert "frail (failed)" in picture


def test_a_large_pool_is_read_rarely_and_ends_whole(tmp_path):
    selector = Scripted({f"e{index}": index / 2000 for index in range(1024)}, budget=4)
    with TensorBoardLogger(selector, tmp_path):
        selector.play(1500)
        del selector.means[selector.leaderboard()[0].name]
        selector.play(1500)
    assert selector.rows_read < 4 * 3000
    main = curves(tmp_path)
    assert all(main[f"updates/{name}"][3000] == selector.updates[name] for name in selector.means)
    assert len(main["served/loss"]) == len(main["regret/estimate"]) > 70
    groups = Layout.FromString(last_string(tmp_path, "custom_scalars__config__")).category
    assert {chart.title for group in groups[1:] for chart in group.chart} == set(selector.means)
    assert max(len(group.chart) for group in groups) == 32
    assert sum(len(group.chart) for group in groups if not group.closed) < 12
    assert 8 <= len(list(tmp_path.glob("experts/*"))) <= 64


def test_state_stays_flat_and_points_thin_out_while_the_pool_turns_over(tmp_path):
    selector, sizes = Scripted({"kept": 0.1}), []
    with TensorBoardLogger(selector, tmp_path) as logger:
        for index in range(1000):
            selector.means = {"kept": 0.1, f"guest {index}": 0.5}
            selector.play(150)
            if index % 20 == 0:
                sizes.append(len(repr(logger.state_dict())))
        steps = [step for step, _ in logger.state_dict()["history"]["totals"]]
    assert max(sizes[25:]) < 1.15 * max(sizes[:25])
    assert steps[0] == 1
    assert np.diff([*steps, 150_000]).max() < 150_000 / 50
    assert len(curves(tmp_path)["served/loss"]) < 1.5 * math.sqrt(150_000)


@pytest.mark.parametrize("experts", [3, 70])
def test_a_run_resumed_twice_writes_what_an_unbroken_one_does(tmp_path, experts):
    def fresh(rounds=0):
        selector = Scripted({f"e{index}": index / 100 for index in range(experts)}, budget=2)
        selector.play(rounds)
        return selector

    def finish(logger, folder):
        logger.log_hparams({"budget": 2}, {"served_loss": 0.5})
        state = logger.state_dict()
        logger.close()
        return everything(folder), state["history"]

    whole = TensorBoardLogger(selector := fresh(), tmp_path / "whole")
    selector.play(200, math.sin)

    folder, state = tmp_path / "broken", None
    for start, stop, saved in [(0, 1, True), (1, 120, False), (1, 90, True), (90, 200, False)]:
        logger = TensorBoardLogger(selector := fresh(start), folder, state=state)
        selector.play(stop - start, math.sin)
        if stop == 200:
            break
        if saved:
            state = through_a_file(logger.state_dict())
        # What follows is lost with the process.
        selector.play(150)
        finish(logger, folder)
        with max(folder.glob("events.*")).open("ab") as file:
            file.write(b"a torn record")
    assert finish(logger, folder) == finish(whole, tmp_path / "whole")
    read = as_tensorboard_reads(folder, "served/loss")
    assert read == as_tensorboard_reads(tmp_path / "whole", "served/loss")


@pytest.mark.parametrize("optima", ["known", "unknown"])
def test_a_state_of_format_1_carries_on_as_its_own_release_did(tmp_path, optima):
    saved = torch.load(Path(__file__).parents[1] / "fixtures/logger_format_1.pt")[optima]
    selector = Scripted(means := {"a": 0.4, "b(2)": 0.3, "c": 0.2}, budget=2)
    selector.play(12)
    options = {"expert_optima": means} if optima == "known" else {}
    with TensorBoardLogger(selector, tmp_path, state=saved["state"], **options) as logger:
        selector.play(18, lambda t: 0.5 + math.sin(t) / 4)
        logger.save_picture(tmp_path / "run.svg")
        assert logger.state_dict()["history"]["totals"][0] == saved["state"]["history"]["totals"][0]
    for run, expected in saved["next_curves"].items():
        written = curves(tmp_path / run)
        assert {tag: written[tag] for tag in expected} == expected


def test_resuming_touches_no_other_file(tmp_path):
    logged(tmp_path, {"a": 0.5}, 10)
    others = {file: file.read_bytes() for file in tmp_path.rglob("events.*")}
    with TensorBoardLogger(selector := Scripted({"a": 0.5}), tmp_path) as logger:
        state = logger.state_dict()
        selector.play(5)
    TensorBoardLogger(Scripted({"a": 0.5}), tmp_path, state=state).close()
    assert all(file.read_bytes() == content for file, content in others.items())


def test_a_selector_that_goes_back_or_is_joined_late(tmp_path):
    selector = Selector(toys.pool(2), budget=1)
    toys.run(selector, 5)
    earlier = selector.state_dict()
    with TensorBoardLogger(selector, tmp_path, optimal_loss=0):
        toys.run(selector, 20)
        selector.load_state_dict(earlier)
        results = toys.run(selector, 3, start=50)
    read = as_tensorboard_reads(tmp_path, "regret/cumulative")
    assert [step for step, _ in read] == [6, 7, 8]
    assert curves(tmp_path)["regret/cumulative"][8] == pytest.approx(sum(r.loss for r in results))


def test_hparams_sit_in_the_main_run_with_their_types(tmp_path):
    with TensorBoardLogger(Scripted({"a": 0.5}), tmp_path) as logger:
        settings = {"seed": 0, "rule": {"delta": 0.05, "on": False}, "rounds": None, "w": [1, 2]}
        logger.log_hparams(settings, {"served_loss": 0.0, "holdout_loss": None})
    content = {tag: v[0][1].metadata.plugin_data.content for tag, v in values(tmp_path).items()}
    start = hparams_metadata.parse_session_start_info_plugin_data(
        content[hparams_metadata.SESSION_START_INFO_TAG]
    )
    assert {name: getattr(v, v.WhichOneof("kind")) for name, v in start.hparams.items()} == {
        "seed": 0, "rule.delta": 0.05, "rule.on": False, "rounds": "null", "w": "[1, 2]",
    }  # fmt: skip
    experiment = hparams_metadata.parse_experiment_plugin_data(
        content[hparams_metadata.EXPERIMENT_TAG]
    )
    assert experiment.metric_infos[1].name.tag == "final/holdout_loss"
    assert curves(tmp_path) == {"final/served_loss": {0: 0.0}}
    with pytest.raises(ValueError, match="closed"):
        logger.log_hparams({}, {})


def settings_in(run):
    (_, value), *_ = values(run)[hparams_metadata.SESSION_START_INFO_TAG]
    content = value.metadata.plugin_data.content
    start = hparams_metadata.parse_session_start_info_plugin_data(content)
    return {name: getattr(v, v.WhichOneof("kind")) for name, v in start.hparams.items()}


def test_each_candidates_params_are_a_row_of_hparams_and_in_the_leaderboard(tmp_path):
    selector = Scripted({"a": 0.5, "b": 0.2})
    selector.params = {"a": {"lr": 0.1, "act": "a|b"}, "b": {"lr": 0.3}}
    with TensorBoardLogger(selector, tmp_path) as logger:
        selector.play(20)
        logger.log_hparams({"seed": 1}, {})
    assert {name: settings_in(tmp_path / "experts" / name) for name in "ab"} == selector.params
    assert settings_in(tmp_path) == {"seed": 1, "lr": 0.3}
    assert last_string(tmp_path, "leaderboard").splitlines()[2].endswith(b"lr=0.3")


def test_a_reward_is_named_in_the_charts_and_negative_forecasts_are_drawn(tmp_path):
    selector = Selector(toys.pool(), 2, score=lambda o, y: o.argmax(1) == y, maximize=True)
    with TensorBoardLogger(selector, tmp_path) as logger:
        toys.run(selector, 40)
        logger.save_picture(tmp_path / "run.svg")
    assert b"Mean negative reward" in last_string(tmp_path, "leaderboard")
    assert b"Served negative reward" in last_string(tmp_path, "custom_scalars__config__")
    picture = (tmp_path / "run.svg").read_text("utf-8")
    assert "Served negative reward" in picture
    assert "Forecast, 80% band" in picture


def test_a_round_with_no_label_is_left_out_of_loss_and_regret(tmp_path):
    selector = Scripted({"a": 0.5})
    with TensorBoardLogger(selector, tmp_path, optimal_loss=0.25):
        selector.play(40, lambda t: math.nan if t % 2 else 0.5, lambda t: 0 if t % 2 else 8)
    main = curves(tmp_path)
    assert (main["served/mean_loss"][40], main["regret/cumulative"][40]) == (0.5, 20 * 0.25)


def test_of_hundreds_of_newcomers_only_the_first_few_and_the_leaders_get_curves(tmp_path):
    selector = Scripted({"first": 0.5})
    with TensorBoardLogger(selector, tmp_path):
        for number in range(300):
            selector.means = {"first": 0.5, f"n{number}": -1.0 if number % 100 == 99 else 2.0}
            selector.play(600)  # Longer than the gap between two points.
    runs = {run.name for run in tmp_path.glob("experts/*")}
    assert runs == {"first", "n99", "n199", "n299", *(f"n{number}" for number in range(15))}
    main = curves(tmp_path)
    assert {tag.removeprefix("ucb/") for tag in main if tag.startswith("ucb/")} == runs
    assert main["leader/mean_loss"].keys() == main["served/loss"].keys()
    assert set(main["leader/mean_loss"].values()) == {0.5, -1.0}


@pytest.mark.parametrize("remote", [False, True])
def test_leaders_that_have_left_cost_no_state_and_keep_their_curves(tmp_path, remote):
    place = f"memory://{tmp_path.name}" if remote else tmp_path
    selector, state = Scripted({"n0": 0.5}), None
    for first in (0, 40, 80):
        with TensorBoardLogger(selector, place, state=state) as logger:
            for number in range(first, first + 40):
                selector.means = {f"n{number}": 0.5}
                selector.play(200)
            state = through_a_file(logger.state_dict())
        remembered = re.findall(r"\bn(\d+)", repr([state["events"], state["dashboard"]]))
        assert set(remembered) == {str(first + 39)}
    if remote:
        fsspec.filesystem("memory").get(f"/{tmp_path.name}/", f"{tmp_path}/", recursive=True)
    assert all(curves(tmp_path / f"experts/n{number}")["experts/ucb"] for number in range(120))


def test_a_full_overlay_makes_room_for_a_new_leader(tmp_path):
    selector = Scripted({f"e{index}": 1.0 for index in range(100)}, budget=100)
    with TensorBoardLogger(selector, tmp_path) as logger:
        for index in range(0, 100, 5):
            selector.means |= {f"e{each}": -index for each in range(index, index + 5)}
            selector.play(250)
        assert len(logger.state_dict()["dashboard"]["overlaid"]) == 64
    assert max(curves(tmp_path / "experts/e99")["experts/ucb"]) == selector.rounds


def test_a_logger_that_is_dropped_finishes_and_frees_its_selector(tmp_path):
    TensorBoardLogger(selector := Scripted({"a": 0.5}), tmp_path)
    selector.play(11)
    assert max(curves(tmp_path)["served/loss"]) == 10
    del selector
    gc.collect()
    assert max(curves(tmp_path)["served/loss"]) == 11


@pytest.mark.slow
def test_a_script_that_never_closes_gets_its_last_round(tmp_path):
    script = """
import sys, torch
from mlcb_torch import RoundResult, Row
assert "tensorboard" not in sys.modules
from mlcb_torch.tracking import TensorBoardLogger
class Stand:
    rounds = 0
    def subscribe(self, observer): self.observer = observer; return lambda: None
    def row(self, name): return Row("a", self.rounds, 0.5, 0.0, 1.0, "active")
    def leaderboard(self): return [self.row("a")]
TensorBoardLogger(selector := Stand(), sys.argv[1])
for selector.rounds in range(1, 12):
    selector.observer(RoundResult(selector.rounds, ("a",), "a", 0.5, 1))
assert "matplotlib" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert max(curves(tmp_path)["served/loss"]) == 11


def test_a_full_disk_warns_once_and_leaves_the_files_readable(tmp_path, monkeypatch, caplog):
    selector, write = Scripted({"a": 0.5}), os.write
    with TensorBoardLogger(selector, tmp_path):
        selector.play(3)
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", lambda descriptor, data: write(descriptor, data[:9]))
            selector.play(3)
        selector.play(2)
    assert [step for step, _ in as_tensorboard_reads(tmp_path, "served/loss")] == [1, 2, 3, 8]
    assert caplog.text.count("events are being lost") == 1


def test_a_picture_before_the_first_round_and_after_closing(tmp_path):
    selector = Scripted({"only": 0.5})
    with TensorBoardLogger(selector, tmp_path) as logger:
        logger.save_picture(tmp_path / "new" / "empty.svg")
        selector.play(1)
    assert not selector.observers
    logger.save_picture(tmp_path / "one.svg")
    assert "No rounds" in (tmp_path / "new" / "empty.svg").read_text("utf-8")
    assert "Leader: only" in (tmp_path / "one.svg").read_text("utf-8")


def test_bad_arguments_are_refused_before_anything_is_written(tmp_path):
    selector = Scripted({"a": 0.5})
    with TensorBoardLogger(selector, tmp_path / "first") as logger:
        state = logger.state_dict()
    selector.play(1)
    for options, message in [
        ({"optimal_loss": math.nan}, "optimal_loss must be a finite number"),
        ({"expert_optima": {"a": "low"}}, r"expert_optima\['a'\]"),
        ({"state": {"rounds": 1}}, "not a logger's state"),
        ({"state": state | {"format": 99}}, "Upgrade"),
        ({"state": state}, "from round 0, but the selector is at round 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            TensorBoardLogger(selector, tmp_path / "second", **options)
    assert not (tmp_path / "second").exists()
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        TensorBoardLogger(selector, tmp_path / "file")
    assert not selector.observers
