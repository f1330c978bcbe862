"""Exporting the best model, opening it again, and `mlcb-predict`."""

import csv
import hashlib
import io
import json
import math
import re
import shutil
import sys
import zlib
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import yaml
from PIL import Image
from torch import nn

from mlcb_torch import models
from mlcb_torch.cli.predict import main
from mlcb_torch.export import load_best_model, save_best_model
from mlcb_torch.streams.protocol import StreamInfo
from mlcb_torch.streams.table import TableStream

ROOT = Path(__file__).parents[2]
FORMAT_1 = ROOT / "tests" / "fixtures" / "export_format_1"
TRAINING = "id,größe,colour,kind\n" + "".join(
    f"k{n},{n * 1.25},{['red', 'grün', 'blue'][n % 3]},{['=low', 'high'][n % 2]}\n"
    for n in range(40)
)


class OwnNet(nn.Linear):
    def __init__(self, in_features, out_features):
        super().__init__(in_features, out_features)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(text=TRAINING, target="kind", build=models.mlp, **settings):
    """The model's outputs for the rows, and the stream."""
    Path("train.csv").write_text(text, "utf-8")
    stream = TableStream("train.csv", target, shuffle=False, holdout=0, batch_size=99, **settings)
    torch.manual_seed(0)
    model = build(stream.info.input_shape, stream.info.outputs).eval()
    save_best_model("my run", model, name="best", stream=stream)
    return model(stream.next_batch(1).x).detach()


def stream_of(info, **preprocessing):
    return SimpleNamespace(info=info, preprocessing=lambda: preprocessing)


@pytest.fixture
def predict(capsys):
    def predict(content, *flags, run="my run"):
        if not isinstance(content, Path):
            Path("new.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        capsys.readouterr()
        status = main([str(run), str(content if isinstance(content, Path) else "new.csv"), *flags])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, rows=list(csv.DictReader(io.StringIO(out))), err=err)

    return predict


def test_predictions_are_the_models_own_with_class_names(predict):
    chances = export().softmax(dim=1)
    result = predict(TRAINING, "--keep", "ID", "--probabilities")
    assert (result.status, result.err) == (0, "")
    assert [row["ID"] for row in result.rows] == [f"k{n}" for n in range(40)]
    names = [["'=low", "high"][index] for index in chances.argmax(dim=1)]
    assert [row["prediction"] for row in result.rows] == names
    found = [[float(row[key]) for key in ("p(=low)", "p(high)")] for row in result.rows]
    torch.testing.assert_close(torch.tensor(found), chances)


def test_format_1_gives_the_documented_arithmetic_in_the_targets_units(predict):
    def price(area, gap, day, town):
        seconds = datetime(2024, 1, day, tzinfo=UTC).timestamp()
        angles = [2 * math.pi * seconds / (days * 86_400) for days in (365.2425, 7)]
        x = [area, gap, day - 2, *(f(angle) for angle in angles for f in (math.sin, math.cos))]
        x += [slot == town for slot in range(18)]
        return 200.5 + 100 * (sum(n / 100 * value for n, value in enumerate(x, 1)) - 0.5)

    new = "town,sold,area\nGENÈVE,2024-01-03,80\nBern,2024-01-02,\nChur,2024-01-01,260\n"
    unknown = 2 + zlib.crc32(b"chur") % 16
    expected = [price(1, 0, 3, 1), price(0, 1, 2, 0), price(3 + math.log(8), 0, 1, unknown)]
    result = predict(new, run=FORMAT_1)
    assert [float(row["prediction"]) for row in result.rows] == pytest.approx(expected, abs=2e-3)
    assert "line 4: column 'town' has 'Chur'" in result.err


@pytest.mark.parametrize(
    "content",
    [
        "COLOUR,extra,Größe\ngrün,x,1.25\nblue,y,2.5\n",
        "Title\n\ngröße;colour\n1,25;grün\n2,5;blue\n".encode("cp1252"),
        "größe\tcolour\tkind\n1.25\tgrün\t\n2.5\tblue\tnew\n".encode("utf-16"),
        '{"größe": 1.25, "colour": "grün"}\n{"colour": "blue", "größe": 2.5}\n',
    ],
)
def test_a_new_file_is_read_as_it_comes(predict, content):
    expected = export().softmax(dim=1).max(dim=1).values[1:3].tolist()
    result = predict(content)
    assert result.status == 0
    assert [float(row["probability"]) for row in result.rows] == pytest.approx(expected, abs=1e-5)


def test_standard_input_dicts_and_a_moved_folder_agree(predict, monkeypatch):
    export()
    expected = predict(TRAINING).rows
    shutil.move("my run", "elsewhere")
    Path("train.csv").unlink()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TRAINING.encode())))
    assert predict(Path("-"), run="elsewhere").rows == expected
    best = load_best_model("elsewhere")
    answers = best.predict(csv.DictReader(io.StringIO(TRAINING)))
    assert [str(round(max(a.probabilities.values()), 6)) for a in answers] == [
        row["probability"] for row in expected
    ]
    assert list(best.predict([])) == []


def test_every_row_keeps_its_place(predict):
    export()
    new = "id,größe,colour\n@a,1,red\nb,big,red\nc,2\n\n,,\ne,,pink\n,,\n"
    result = predict(new, "--keep", "id")
    assert result.status == 1
    found = [(row["id"], bool(row["prediction"])) for row in result.rows]
    assert found == [("'@a", True), ("b", False), ("", False), ("", True), ("e", True)]
    for message in (
        "line 3: 'big' in column",
        "line 4: it has 2 field",
        "line 8 on",
        "2 of 5 rows",
    ):
        assert message in result.err


def test_a_table_without_names_may_lack_the_target(predict):
    expected = export("1.5,a,7\n2.5,b,3\n4.5,a,9\n", 2, header=0).softmax(dim=1).max(dim=1).values
    for new in ("1.5,a,7\n2.5,b,3\n4.5,a,9\n", "1.5,7\n2.5,3\n4.5,9\n"):
        found = [float(row["probability"]) for row in predict(new).rows]
        assert found == pytest.approx(expected.tolist(), abs=1e-5)
    assert "needs the same 3" in predict("1\n2\n").err


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("colour\nred\n", [], "lacks the column(s) 'größe'"),
        ("größe;colour\n1,250;red\n", [], "--decimal=comma"),
        (TRAINING, ["--keep", "name"], "no column 'name'"),
        (TRAINING, ["-o", "new.csv"], "would overwrite"),
        (Path("absent.csv"), [], "There is no file"),
        (Path(), [], "is a folder"),
    ],
)
def test_a_refusal_names_the_cause_and_writes_nothing(predict, content, flags, message):
    export()
    Path("out.csv").write_text("earlier")
    result = predict(content, "-o", "out.csv", *flags)
    assert result.status == 2
    assert message in result.err
    assert Path("out.csv").read_text() == "earlier"


def test_an_output_file_is_replaced_only_by_a_whole_result(predict):
    export()
    assert predict(TRAINING, "-o", "out.csv").status == 0
    whole = Path("out.csv").read_text()
    assert whole.count("\n") == 41
    assert predict(TRAINING + "k,1,red,\n" * 3000 + "x" * (2 << 20), "-o", "out.csv").status == 2
    assert Path("out.csv").read_text() == whole
    assert not list(Path().glob("*.partial"))


def test_spare_outputs_are_never_predicted():
    export()
    about = json.loads(Path("my run/best_model.json").read_text())
    model = models.linear(about["input_shape"], 3).eval()
    model[0].bias.data[2] = 99
    info = StreamInfo("classification", tuple(about["input_shape"]), 3, ("a", "b"))
    save_best_model("piped", model, name="best", stream=stream_of(info, **about["preprocessing"]))
    for answer in load_best_model("piped").predict("train.csv"):
        assert sum(answer.probabilities.values()) == pytest.approx(1)


def test_a_folder_of_pictures(predict):
    model = nn.Sequential(nn.Flatten(), nn.Linear(4, 1, bias=False)).eval()
    nn.init.constant_(model[1].weight, 0.25)
    info = StreamInfo("classification", (1, 2, 2), 2, ("dark", "light"))
    stream = stream_of(info, kind="image", shape=[1, 2, 2], mean=[0.5], std=[0.25])
    save_best_model("my run", model, name="best", stream=stream)
    Path("new/sub").mkdir(parents=True)
    Image.new("RGB", (9, 5), "white").save("new/=a.png")
    Path("new/b.jpg").write_text("no picture")
    Image.new("L", (3, 3), 0).save("new/sub/c.png")
    result = predict(Path("new"))
    sure = str(round(1 / (1 + math.exp(-2)), 6))
    assert [list(row.values())[1:] for row in result.rows] == [
        ["'=a.png", "light", sure],
        ["b.jpg", "", ""],
        ["sub/c.png", "dark", sure],
    ]
    assert result.status == 1
    assert "b.jpg cannot be read" in result.err


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.cnn((1, 6, 6), 3),
        lambda: models.mlp((1, 6, 6), 3, (4, 4), dropout=0.1, activation="gelu", batch_norm=True),
        lambda: nn.Sequential(nn.MaxPool2d(2), nn.Flatten(), nn.LayerNorm(9, bias=False)),
    ],
)
def test_plain_networks_are_rebuilt_exactly_and_draw_no_random_numbers(build):
    model, x = build(), torch.randn(5, 1, 6, 6)
    model(x)  # Moves BatchNorm's statistics.
    stream = stream_of(StreamInfo("classification", (1, 6, 6), 3), kind="none")
    random_state = torch.get_rng_state()
    save_best_model("run", model.eval(), name="best", stream=stream)
    best = load_best_model("run")
    assert torch.equal(best.model(x), model(x))
    assert torch.equal(torch.get_rng_state(), random_state)
    with pytest.raises(ValueError, match="generated data"):
        best.predict("new.csv")


def test_an_own_network_is_built_only_with_trust(predict, monkeypatch, caplog):
    expected = export(build=lambda shape, outputs: OwnNet(shape[0], outputs)).softmax(dim=1)
    monkeypatch.setitem(sys.modules, "own_net", sys.modules[__name__])
    monkeypatch.setattr(sys, "path", list(sys.path))
    pool = {"experts": {"best": {"model": {"_target_": "own_net.OwnNet"}}}}
    Path("my run/.hydra").mkdir()
    Path("my run/.hydra/config.yaml").write_text(yaml.safe_dump({"pool": pool}))
    assert "--trust-code" in predict(TRAINING).err
    result = predict(TRAINING, "--trust-code")
    assert float(result.rows[0]["probability"]) == pytest.approx(expected[0].max().item(), abs=1e-5)
    assert not result.err

    with pytest.raises(ValueError, match="pass it as model="):
        load_best_model("my run")
    with pytest.raises(ValueError, match="do not fit"):
        load_best_model("my run", OwnNet(1, 1))
    changed = OwnNet(20, 2)
    changed.register_forward_hook(lambda _, __, outputs: -outputs)
    load_best_model("my run", changed)
    assert "answers differently" in caplog.text


def small_stack():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))


def export_bare(model, folder="run"):
    stream = stream_of(StreamInfo("classification", (3,), 2), kind="none")
    save_best_model(folder, model, name="best", stream=stream)
    return json.loads(Path(folder, "best_model.json").read_text())


# Each acts only on large values, which the export's fixed input does not bring about.
PATCHES = {
    "forward hook on 1": lambda m: m[1].register_forward_hook(lambda _, x, y: y.clamp(max=9)),
    "forward pre-hook on the whole model": lambda m: m.register_forward_pre_hook(
        lambda _, x: x[0].clamp(max=9)
    ),
    "patched forward on 1": lambda m: setattr(m[1], "forward", lambda x: x.clamp(0, 9)),
}


@pytest.mark.parametrize("phrase", PATCHES)
def test_a_patched_model_never_comes_back_unpatched_in_silence(phrase, caplog):
    model, again = small_stack(), small_stack()
    PATCHES[phrase](model)
    assert export_bare(model)["layers"] is None
    with pytest.raises(ValueError, match="pass it as model="):
        load_best_model("run")
    PATCHES[phrase](again)
    load_best_model("run", again)
    assert not caplog.text
    load_best_model("run", small_stack())
    assert f"was exported with a {phrase}" in caplog.text


def test_a_description_that_gives_other_outputs_is_mentioned(caplog):
    about = export_bare(small_stack())
    amend(layers=[about["layers"][0], {"type": "Tanh", "args": {}}, about["layers"][2]])
    load_best_model("run")
    assert "answers differently" in caplog.text


def test_a_compiled_model_is_exported_as_the_plain_one(caplog):
    def never(graph, inputs):
        raise AssertionError("It was compiled.")

    about = export_bare(torch.compile(small_stack(), backend=never))
    assert about == export_bare(small_stack(), "plain")
    assert about["format"] == 1
    partly = small_stack()
    partly[0] = torch.compile(nn.Linear(3, 4), backend=never)
    assert torch.equal(load_best_model("run", partly).model[0].weight, small_stack()[0].weight)
    assert not caplog.text


def test_exporting_leaves_a_model_in_training_as_it_was():
    model = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2), nn.Dropout().eval(), nn.Dropout())
    assert export_bare(model)["layers"] is not None
    assert [layer.training for layer in model] == [True, True, False, True]
    assert model[1].num_batches_tracked == 0


@pytest.mark.parametrize(("above", "answer"), [(0.6, "a"), (0.8, "c")])
def test_the_usual_class_is_answered_only_above_its_bar(above, answer):
    export()
    about = json.loads(Path("my run/best_model.json").read_text())
    model = models.linear(about["input_shape"], 3).eval()
    model[0].weight.data.zero_()
    model[0].bias.data = torch.tensor([0.7, 0.1, 0.2]).log()
    about["preprocessing"]["target"]["usual"] = {"label": 0, "above": above}
    info = StreamInfo("classification", tuple(about["input_shape"]), 3, ("a", "b", "c"))
    save_best_model("rare", model, name="best", stream=stream_of(info, **about["preprocessing"]))
    assert {each.value for each in load_best_model("rare").predict("train.csv")} == {answer}


class Touches:
    def __reduce__(self):
        return Path.touch, (Path("touched"),)


def amend(**changes):
    path = Path("run/best_model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def pickled_object():
    torch.save({"0.weight": Touches()}, weights := Path("run/best_model.pt"))
    amend(weights_sha256=hashlib.sha256(weights.read_bytes()).hexdigest())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: amend(format=99), "Upgrade"),
        (lambda: amend(layers=[{"type": "DataParallel", "args": {}}]), "unknown to this version"),
        (lambda: Path("run/best_model.json").write_text('{"form'), "json is damaged"),
        (lambda: Path("run/best_model.json").write_text('{"format": 1}'), "json is damaged"),
        (lambda: Path("run/best_model.pt").write_text("PK"), "pt is damaged"),
        (lambda: Path("run/best_model.pt").unlink(), "Copy it along"),
        (lambda: Path("run/best_model.json").unlink(), "has no best_model.json"),
        (pickled_object, "more than tensors"),
    ],
)
def test_a_damaged_export_is_refused(predict, damage, message):
    shutil.copytree(FORMAT_1, "run")
    damage()
    result = predict("area,town,sold\n1,Bern,2024-01-01\n", run="run")
    assert (result.status, result.rows) == (2, [])
    assert message in result.err
    assert not Path("touched").exists()


def test_a_failed_write_leaves_the_earlier_export(monkeypatch):
    export()
    before = {path: path.read_bytes() for path in Path("my run").iterdir()}

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        export(build=models.linear)
    assert {path: path.read_bytes() for path in Path("my run").iterdir()} == before


def test_the_documented_plain_torch_code_needs_no_mlcb_torch(monkeypatch):
    page = (ROOT / "docs/guides/export.md").read_text("utf-8")
    train, _, plain = re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    exec(train, {})
    (expected,) = load_best_model("run").predict([{"grams": 55, "colour": "purple"}])
    for name in [name for name in sys.modules if name.startswith("mlcb_torch")]:
        monkeypatch.setitem(sys.modules, name, None)
    exec(plain, found := {})
    chances = found["logits"].double().softmax(dim=0).tolist()
    assert chances == pytest.approx(list(expected.probabilities.values()), rel=1e-4)
