"""Pictures of more than 8 bits, with bad tags, or corrupt."""

import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from mlcb_torch import models
from mlcb_torch.export import load_best_model, save_best_model
from mlcb_torch.streams.pictures import read_picture
from mlcb_torch.streams.vision import image_folder


def save_colour_png(levels, path):
    """Pillow cannot write 16-bit colour."""
    height, width = levels.shape
    rows = b"".join(b"\0" + row.repeat(3).astype(">u2").tobytes() for row in levels)
    header = struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def saver(dtype, kind):
    return lambda levels, path: Image.fromarray(levels.astype(dtype)).save(path, kind)


SAVERS = {
    "16-bit PNG": saver(np.uint16, "PNG"),
    "16-bit TIFF": saver(np.uint16, "TIFF"),
    "32-bit TIFF": saver(np.int32, "TIFF"),
    "floats": saver(np.float32, "TIFF"),
    "16-bit colour": save_colour_png,
}


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize(("darkest", "channels"), [(200, 1), (30_000, 3)])
def test_deep_pictures_keep_their_contrast_in_training_and_in_the_export(
    tmp_path, kind, darkest, channels
):
    for number in range(8):
        (folder := tmp_path / "cells" / "ab"[number // 4]).mkdir(parents=True, exist_ok=True)
        SAVERS[kind](np.full((3, 2), darkest + 10 * number), folder / f"{number}.png")
    stream = image_folder(tmp_path / "cells", size=2, channels=channels, holdout=0)
    x = stream.next_batch(1).x
    x = x[x[:, 0, 0, 0].argsort()]
    steps = torch.arange(8.0)
    expected = (steps - steps.mean()) / steps.std(correction=0)
    torch.testing.assert_close(x, expected.view(8, 1, 1, 1).expand_as(x), atol=0.01, rtol=0)
    model = models.linear(stream.info.input_shape, 2)
    save_best_model(tmp_path, model, name="line", stream=stream)
    found = [
        each.probabilities["a"] for each in load_best_model(tmp_path).predict(tmp_path / "cells")
    ]
    assert found == pytest.approx(model(x).softmax(1)[:, 0].tolist(), abs=1e-5)
    assert '"format": 3' in (tmp_path / "best_model.json").read_text()


def test_files_of_8_and_16_bits_share_one_scale(tmp_path):
    for name, level in {"a": np.uint8(100), "b": np.uint16(100 * 257)}.items():
        (tmp_path / name).mkdir()
        Image.fromarray(np.full((2, 2), level)).save(tmp_path / name / "0.png")
    x = image_folder(tmp_path, size=2).next_batch(1).x
    assert torch.equal(x[0], x[1])


TURNED = struct.pack("<HHIHH", 274, 3, 1, 6, 0)
RESOLUTION_AS_TEXT = struct.pack("<HHI4s", 282, 2, 3, b"72")


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize(
    ("exif", "light"),
    [
        (
            b"II*\0" + struct.pack("<IH", 8, 2) + TURNED + RESOLUTION_AS_TEXT + bytes(4),
            [0, 0, 1, 1],
        ),
        (b"no tags at all", [0, 1, 0, 1]),
    ],
)
def test_bad_tags_do_not_stop_the_reading(tmp_path, suffix, exif, light):
    picture = Image.new("RGB", (16, 8), "white")
    picture.paste("black", (0, 0, 8, 8))
    picture.save(path := tmp_path / f"photo.{suffix}", exif=b"Exif\0\0" + exif)
    assert (read_picture(path, (1, 2, 2)) > 128).flatten().tolist() == light


def test_corrupt_files_are_skipped_and_counted_up_to_the_stated_share(tmp_path, caplog):
    for number in range(20):
        (folder := tmp_path / ("train" if number < 16 else "test") / "ab"[number % 2]).mkdir(
            parents=True, exist_ok=True
        )
        Image.new("L", (30, 30), 200 * (number % 2)).save(path := folder / f"{number}.png")
        if number in (2, 19):
            path.write_bytes(path.read_bytes()[:45])
    with pytest.raises(ValueError, match=r"2\.png cannot be read.* 2 of 20 .* `max_corrupt`"):
        image_folder(tmp_path, max_corrupt=0.05)
    stream = image_folder(tmp_path, max_corrupt=0.1)
    assert "Skipped 2 of 20" in caplog.text
    parts = [stream.next_batch(1)[:2], *stream.holdout()]
    assert [y.bincount().tolist() for _, y in parts] == [[7, 8], [2, 1]]
    assert all(torch.equal(x[:, 0, 0, 0] > 0, y == 1) for x, y in parts)
