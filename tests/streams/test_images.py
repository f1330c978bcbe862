"""Image sets, picture files and the generated streams."""

import hashlib
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from cli_toys import bars, write_idx
from PIL import Image
from torchvision.datasets import CIFAR10, MNIST

from mlcb_torch.streams._images import ImageStream
from mlcb_torch.streams.generated import Shapes, Vectors
from mlcb_torch.streams.pictures import find_pictures, read_picture, standardise
from mlcb_torch.streams.vision import cifar10, image_folder, mnist_family


@pytest.fixture(autouse=True)
def _no_downloads():
    refusal = {"side_effect": ConnectionError("a download was asked for")}
    with (
        mock.patch.object(MNIST, "download", **refusal),
        mock.patch.object(CIFAR10, "download", **refusal),
    ):
        yield


def batches(stream, passes=1):
    return list(iter(lambda: stream.next_batch(passes), None))


def numbers(stream, inputs):
    """The (split, index) that `bars` wrote into each picture."""
    (mean,), (std,) = (stream.preprocessing()[key] for key in ("mean", "std"))
    marks = ((torch.cat(inputs)[:, 0, -1, -2:] * std + mean) * 255).round().long()
    return list(map(tuple, marks.tolist()))


def test_each_pass_is_a_new_shuffle_and_later_ones_are_scored_on_unseen_rows():
    stream = ImageStream(bars(50, 0), bars(20, 1), "abc", batch_size=8, seed=0)
    first = batches(stream)
    assert all(batch.score_on is None for batch in first)
    assert len(numbers(stream, [x for x, _ in stream.holdout()])) == 20
    second = batches(stream, passes=2)
    orders = [numbers(stream, [batch.x for batch in lap]) for lap in (first, second)]
    assert sorted(orders[0]) == sorted(orders[1]) == [(0, i) for i in range(50)] != orders[0]
    assert orders[0] != orders[1]
    selecting = set(numbers(stream, [batch.score_on[0] for batch in second]))
    held = set(numbers(stream, [x for x, _ in stream.holdout()]))
    assert len(selecting) == len(held) == 10
    assert selecting | held == {(1, i) for i in range(20)}
    labels = torch.cat([batch.y for batch in first])
    assert labels.tolist() == [bars(50).labels[i] for _, i in orders[0]]


def test_a_second_pass_needs_held_out_rows(caplog):
    stream = ImageStream(bars(8), bars(1), "abc", batch_size=8, seed=0)
    assert len(batches(stream, passes=None)) == 1
    assert "ends after one pass" in caplog.text
    with pytest.raises(ValueError, match="never trained on"):
        stream.next_batch(2)


def test_inputs_are_standardised_by_the_training_images():
    x = ImageStream(bars(50), bars(20, 1), "abc", batch_size=50, seed=0).next_batch(1).x
    assert (x.mean().item(), x.std().item()) == pytest.approx((0, 1), abs=0.01)
    assert standardise(torch.full((1, 1, 1), 255, dtype=torch.uint8), [0.5], [0.25]).item() == 2


@pytest.mark.parametrize(("below", "zipped"), [(".", True), ("FashionMNIST/raw", False)])
def test_idx_files_read_alike_wherever_they_are(tmp_path, below, zipped):
    write_idx(tmp_path / below, zipped)
    stream = mnist_family("FashionMNIST", tmp_path, download=True)
    expected = ImageStream(bars(50, 0), bars(20, 1), "abc", batch_size=32, seed=0)
    assert torch.equal(stream.next_batch(1).x, expected.next_batch(1).x)
    assert stream.info.labels[:2] == ("T-shirt/top", "Trouser")


@pytest.mark.parametrize("zipped", [False, True])
def test_a_cut_or_missing_idx_file_is_named(tmp_path, zipped):
    write_idx(tmp_path, zipped)
    (path,) = tmp_path.glob("t10k-images*")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"t10k-images.* is damaged"):
        mnist_family("MNIST", tmp_path)
    path.unlink()
    with pytest.raises(FileNotFoundError, match="t10k-images"):
        mnist_family("MNIST", tmp_path)


@pytest.mark.parametrize("open_stream", [cifar10, lambda *a, **k: mnist_family("MNIST", *a, **k)])
def test_a_download_must_be_asked_for(tmp_path, open_stream):
    with pytest.raises(FileNotFoundError, match="`download=true`"):
        open_stream(tmp_path)
    with pytest.raises(ConnectionError):
        open_stream(tmp_path, download=True)


def test_cifar_files_are_unpickled_only_with_the_known_checksums(tmp_path):
    def write(name, content):
        (folder / name).write_bytes(data := pickle.dumps(content))
        return [name, hashlib.md5(data).hexdigest()]

    (folder := tmp_path / CIFAR10.base_folder).mkdir()
    red = np.repeat(np.array([[200, 0, 0], [100, 0, 0]], np.uint8), 1024, axis=1)
    names = [name for name, _ in CIFAR10.train_list + CIFAR10.test_list]
    *train, test = (write(name, {"data": red, "labels": [0, 1]}) for name in names)
    meta = CIFAR10.meta | {"md5": write("batches.meta", {"label_names": ["a", "b"]})[1]}
    trusting = mock.patch.multiple(CIFAR10, train_list=train, test_list=[test])
    with mock.patch("pickle.load") as load, pytest.raises(FileNotFoundError, match="published"):
        cifar10(tmp_path)
    load.assert_not_called()
    with trusting, mock.patch.object(CIFAR10, "meta", meta):
        stream = cifar10(folder)
    assert (stream.info.input_shape, stream.info.labels) == ((3, 32, 32), ("a", "b"))
    assert stream.preprocessing()["mean"] == pytest.approx([150 / 255, 0, 0], abs=1e-4)


def write_classes(folder, count, names=("dark", "light")):
    for shade, name in enumerate(names):
        (folder / name).mkdir(parents=True)
        for index in range(count):
            Image.new("L", (5 + index, 7), 200 * shade + index).save(folder / name / f"{index}.png")


def test_a_folder_of_classes_holds_out_a_share_of_each(tmp_path):
    write_classes(tmp_path, 10, ("car", "train"))
    (tmp_path / "car" / "._0.png").write_text("a Mac's metadata")
    (tmp_path / "car" / "notes.txt").write_text("no picture")
    (tmp_path / ".ipynb_checkpoints").mkdir()
    stream = image_folder(tmp_path, size=[4, 6], holdout=0.2)
    assert (stream.info.input_shape, stream.info.labels) == ((3, 4, 6), ("car", "train"))
    (x, y, _), ((held_x, held_y),) = stream.next_batch(1), stream.holdout()
    assert held_y.tolist() == [0, 0, 1, 1]
    assert torch.equal(x[:, 0, 0, 0] > 0, y == 1)
    assert len(torch.cat([x, held_x]).unique()) == 20


def test_a_test_folder_is_the_holdout_even_if_it_lacks_a_class(tmp_path):
    write_classes(tmp_path / "Train", 3, ("a", "b"))
    write_classes(tmp_path / "val", 2, ("b",))
    stream = image_folder(tmp_path, channels=1)
    assert len(stream.next_batch(1).y) == 6
    assert [y.tolist() for _, y in stream.holdout()] == [[1, 1]]


def test_a_changed_picture_is_noticed_but_a_moved_folder_is_not(tmp_path):
    write_classes(tmp_path / "here", 3)
    state = image_folder(tmp_path / "here").state_dict()
    moved = (tmp_path / "here").rename(tmp_path / "there")
    image_folder(moved).load_state_dict(state)
    Image.new("L", (5, 7), 99).save(moved / "dark" / "1.png")
    with pytest.raises(ValueError, match="checksum"):
        image_folder(moved).load_state_dict(state)


def test_a_bad_folder_is_explained(tmp_path):
    with pytest.raises(ValueError, match="at least two classes"):
        image_folder(tmp_path)
    write_classes(tmp_path, 2)
    (tmp_path / "dark" / "empty.jpg").touch()
    with pytest.raises(ValueError, match=r"empty\.jpg cannot be read"):
        image_folder(tmp_path)


def test_a_picture_reads_alike_however_it_was_saved(tmp_path):
    grey = np.array([[0, 60, 120], [180, 240, 255]], np.uint8)
    picture, turned = Image.fromarray(grey), Image.Exif()
    turned[0x0112] = 6
    see_through = np.dstack([grey * (grey < 255), np.where(grey < 255, 255, 0)]).astype(np.uint8)
    picture.convert("P").save(tmp_path / "palette.gif")
    picture.convert("CMYK").save(tmp_path / "cmyk.TIFF")
    picture.save(tmp_path / "misnamed.jpg", "PNG")
    picture.rotate(90, expand=True).save(tmp_path / "turned.png", exif=turned)
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(grey.astype(np.float32) / 255).save(tmp_path / "float.tif")
    Image.fromarray(see_through).save(tmp_path / "see-through.png")
    (tmp_path / "loop").symlink_to(Path())
    paths = find_pictures(tmp_path)
    assert len(paths) == 7
    for path in paths:
        assert read_picture(path, (3, 2, 3)).tolist() == [grey.tolist()] * 3, path


@pytest.mark.parametrize("level", [0, 200, 32768, 65535])
def test_sixteen_bits_are_scaled_by_the_formats_range_whatever_the_picture_holds(tmp_path, level):
    (tmp_path / "full.pgm").write_bytes(b"P5 1 1 65535\n" + level.to_bytes(2, "big"))
    (tmp_path / "twelve.pgm").write_text(f"P2 1 1 4095\n{level // 16}\n")
    for name in ("deep.png", "deep.tif"):
        Image.fromarray(np.full((1, 1), level, np.uint16)).save(tmp_path / name)
    signed = np.full((1, 1), level - 32768, np.int16).view(np.uint16)
    Image.fromarray(signed).save(tmp_path / "signed.tif", tiffinfo={339: 2})
    for path in find_pictures(tmp_path):
        assert read_picture(path, (1, 1, 1)).item() == round(level / 257), path


def test_a_format_that_this_pillow_lacks_is_named(tmp_path, monkeypatch):
    Image.init()
    monkeypatch.delitem(Image.OPEN, "AVIF", raising=False)
    monkeypatch.setattr("PIL.features.get_supported_modules", list)
    (tmp_path / "a.jpg").write_bytes(b"\0\0\0\x20ftypavif" + bytes(20))
    with pytest.raises(ValueError, match=r"it is AVIF, which Pillow .* --upgrade pillow"):
        read_picture(tmp_path / "a.jpg", (1, 1, 1))


def test_pictures_that_are_not_read_are_mentioned(tmp_path, caplog):
    (tmp_path / "IMG_1.HEIC").touch()
    assert find_pictures(tmp_path) == []
    assert "IMG_1.HEIC" in caplog.text


@pytest.mark.parametrize("kind", [Shapes, Vectors])
def test_a_generated_stream_resumes_anywhere(kind):
    stream, other = kind(batch_size=700), kind(batch_size=700)
    seen = [stream.next_batch(1).x for _ in range(3)]
    other.load_state_dict(stream.state_dict())
    for _ in range(2):
        seen.append(stream.next_batch(1).x)
        assert torch.equal(seen[-1], other.next_batch(1).x)
    seen += [next(stream.holdout())[0], kind(batch_size=700, seed=1).next_batch(1).x]
    assert len({x.flatten()[0].item() for x in seen}) == 7
    with pytest.raises(ValueError, match="batch_size was 700"):
        kind().load_state_dict(stream.state_dict())


def test_a_shape_is_drawn_as_labelled():
    stream = Shapes(size=7, noise=0)
    x, y, _ = stream.next_batch(1)
    marks = {"square": 16, "plus": 9, "cross": 9, "diamond": 8, "rows": 15, "columns": 15}
    assert x.abs().sum(dim=(1, 2, 3)).tolist() == [marks[stream.info.labels[i]] for i in y]
