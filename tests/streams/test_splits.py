"""What is held out, and that a label means one class on both sides."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Subset

from mlcb_torch._common.tensors import same
from mlcb_torch.streams.dataset import from_dataset
from mlcb_torch.streams.vision import image_folder

COLOURS = ["blue", "green", "red"]


class Named(list):
    """As an ImageFolder, it numbers the classes that it has. x tells the true class."""

    def __init__(self, classes):
        super().__init__((float(COLOURS.index(name)), label) for label, name in enumerate(classes))
        self.classes = classes


def batches(stream):
    return list(iter(lambda: stream.next_batch(1), None))


@pytest.mark.parametrize("held", [["green", "red"], ["red", "blue", "green"], ["blue", "green"]])
@pytest.mark.parametrize(
    "wrap", [lambda d: d, lambda d: Subset(d, [0, 1]), lambda d: ConcatDataset([d, d])]
)
def test_held_out_labels_follow_their_names(held, wrap):
    ((x, y),) = from_dataset(Named(COLOURS), holdout=wrap(Named(held))).holdout()
    assert x.tolist() == y.tolist()


def test_the_class_names_of_hugging_face_count_too():
    import datasets

    def split(names):
        columns = {"x": [float(COLOURS.index(name)) for name in names], "label": names}
        return datasets.Dataset.from_dict(columns).class_encode_column("label")

    stream = from_dataset(split(COLOURS), holdout=split(["green", "red"]))
    ((x, y),) = stream.holdout()
    assert (stream.info.labels, x.tolist(), y.tolist()) == (tuple(COLOURS), [1, 2], [1, 2])


@pytest.mark.parametrize("classes", [None, COLOURS])
def test_a_class_that_only_the_held_out_part_has_keeps_its_name(classes):
    stream = from_dataset(Named(["green", "red"]), classes, holdout=Named(COLOURS))
    for x, y, *_ in (stream.next_batch(1), *stream.holdout()):
        assert [stream.info.labels[label] for label in y] == [COLOURS[int(true)] for true in x]


def test_a_training_folder_may_lack_a_class_but_not_spell_it_otherwise(tmp_path, caplog):
    write(tmp_path, ["train/b", "train/c", "test/a", "test/c"], 1)
    stream = image_folder(tmp_path)
    assert (stream.info.labels, next(stream.holdout())[1].tolist()) == (("a", "b", "c"), [0, 2])
    assert "No model can learn them" in caplog.text
    write(tmp_path, ["test/B"], 1)
    with pytest.raises(ValueError, match="the same names"):
        image_folder(tmp_path)


def test_classes_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match=r"lacks: \['blue'\]"):
        from_dataset(Named(["green", "red"]), 2, holdout=Named(COLOURS))
    with pytest.raises(ValueError, match="number their classes differently"):
        from_dataset(ConcatDataset([Named(COLOURS), Named(["red"])]))
    (transformed := Named(["red"])).target_transform = abs
    with pytest.raises(ValueError, match="target_transform"):
        from_dataset(Named(COLOURS), holdout=transformed)


def write(folder, names, count):
    for name in names:
        (folder / name).mkdir(parents=True)
        for number in range(count):
            Image.new("L", (2, 2), number).save(folder / name / f"{number}.png")


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("Training", "Testing"),
        ("TRAIN", "dev"),
        ("training_set", "test_set"),
        ("TrainSet", "ValidationSet"),
        ("seg_train/seg_train", "seg_test/seg_test"),
        ("train2017", "val2017"),
        ("Training Images", "Eval-data"),
    ],
)
def test_splits_are_known_in_their_usual_spellings(tmp_path, train, test):
    write(tmp_path / train, "ab", 3)
    write(tmp_path / test, "b", 2)
    stream = image_folder(tmp_path, size=2)
    assert (stream.info.labels, len(stream.next_batch(1).y)) == (("a", "b"), 6)
    assert [y.tolist() for _, y in stream.holdout()] == [[1, 1]]


def test_classes_with_such_names_stay_classes_and_a_doubt_is_voiced(tmp_path, caplog):
    write(tmp_path / "vehicles", ["bullet_train/old", "car/old", "trainers/new"], 2)
    assert image_folder(tmp_path / "vehicles").info.labels == ("bullet_train", "car", "trainers")
    assert "split" not in caplog.text
    write(tmp_path / "flat", ["train", "test"], 2)
    image_folder(tmp_path / "flat")
    assert "taken for a class" in caplog.text
    write(tmp_path / "three", ["train/a", "train/b", "test/a", "val/a"], 2)
    image_folder(tmp_path / "three")
    assert "left out: ['val']" in caplog.text


def windows(ahead, stride=1):
    series = torch.arange(1000.0)  # A value tells its own time.
    starts = range(0, 1000 - 24 - ahead, stride)
    return [(series[t : t + 24], series[t + 24 : t + 24 + ahead]) for t in starts]


@pytest.mark.parametrize(("ahead", "stride"), [(1, 1), (8, 1), (96, 1), (10, 3), (8, 8)])
@pytest.mark.parametrize("shuffle", [True, False])
def test_a_series_holds_out_all_that_comes_after_the_last_trained_value(ahead, stride, shuffle):
    stream = from_dataset(windows(ahead, stride), shuffle=shuffle)
    last_trained = max(batch.y.max() for batch in batches(stream))
    first_held = min(y.min() for _, y in stream.holdout())
    assert 0 < first_held - last_trained <= stride


def test_windows_that_have_a_class_share_no_input_with_the_held_out_ones():
    stream = from_dataset([(x, 0) for x, _ in windows(1)], 2)
    assert max(batch.x.max() for batch in batches(stream)) + 1 == next(stream.holdout())[0].min()


def test_pictures_with_blank_margins_are_no_series():
    pictures = torch.zeros(200, 1, 8, 8)
    pictures[:, :, 3:5, 3:5] = torch.rand(200, 1, 2, 2, generator=torch.Generator().manual_seed(0))
    stream = from_dataset(list(zip(pictures, np.arange(200.0), strict=True)))
    assert min(y.min() for _, y in stream.holdout()) < 100


def test_a_position_keeps_the_split_that_it_was_saved_with():
    stream = from_dataset(windows(8), split="random")
    stream.next_batch(1)
    for _ in range(2):
        resumed = from_dataset(windows(8))
        resumed.load_state_dict(stream.state_dict())
        assert same(resumed.next_batch(1), stream.next_batch(1))
        assert same(list(resumed.holdout()), list(stream.holdout()))
        stream = resumed
    with pytest.raises(ValueError, match="split=last"):
        from_dataset(windows(1), split="random").load_state_dict(
            from_dataset(windows(1)).state_dict()
        )
