"""`mlcb-predict RUN_DIR DATA`: a run's best model on new rows or pictures, as CSV."""

import argparse
import csv
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from mlcb_torch._common.text import encodable, printable, spreadsheet_text, with_options
from mlcb_torch._storage.files import replacing

if TYPE_CHECKING:  # These load torch, which `--help` need not wait for.
    from mlcb_torch.export import BestModel, Prediction

__all__ = ["main"]

log = logging.getLogger("mlcb_torch")

_FILE_FORMAT = ("encoding", "delimiter", "header", "decimal", "day_first", "quotes", "sheet")
_FLAGS = {name: "--" + name.replace("_", "-") for name in _FILE_FORMAT}
_INCOMPLETE, _FAILED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 1 if some rows have no prediction, 2 if it could not go on."""
    options = _parser().parse_args(argv)
    handler = logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.setFormatter(_Messages())
    log.addHandler(handler)
    try:
        return _predict(options)
    except BrokenPipeError:  # As after `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError, ImportError) as error:
        log.error("%s", error)
        return _FAILED
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        log.removeHandler(handler)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mlcb-predict",
        description="Predict with a run's best model. Writes CSV, a row for each row or picture.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("run_dir", metavar="RUN_DIR", type=Path, help="the folder that mlcb printed")
    add(
        "data",
        metavar="DATA",
        help="a table (- for standard input), a picture, or a folder of them",
    )
    add("-o", "--output", metavar="FILE", type=Path, help="write here, not to standard output")
    add("--keep", metavar="COLUMN", action="append", default=[], help="copy it; may be repeated")
    add("--probabilities", action="store_true", help="add a column for each class")
    add("--trust-code", action="store_true", help="let the run's config import your own network")
    add = parser.add_argument_group(
        "how a table is written, where that cannot be told"
    ).add_argument
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", metavar="NAME", help="comma, semicolon, tab, pipe, space, or one character")
    add("--header", metavar="LINE", type=int, help="the line of the column names; 0 for none")
    add("--decimal", choices=["point", "comma"])
    add("--day-first", choices=["true", "false"], help="is 01/02/2024 in February?")
    add("--quotes", choices=["true", "false"], help="false reads quotation marks as text")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by number from 1")
    return parser


class _Messages(logging.Formatter):
    """The table reader names its arguments. Here they are flags."""

    def format(self, record: logging.LogRecord) -> str:
        text = with_options(record.getMessage(), _FLAGS)
        return "mlcb-predict: " + "\n".join(map(printable, text.expandtabs().split("\n")))


def _predict(options: argparse.Namespace) -> int:
    if options.output is not None:
        _check_output(options)
    best = _load(options.run_dir, options.trust_code)
    if options.probabilities and best.labels is None:
        raise ValueError("This run predicts a number, so it has no --probabilities.")
    file_format = {name: getattr(options, name) for name in _FILE_FORMAT}
    for name in ("day_first", "quotes"):
        file_format[name] = {"true": True, "false": False}.get(file_format[name])
    predictions = best.predict(options.data, keep=options.keep, **file_format)
    first = list(islice(predictions, 1))  # An unusable file is refused before anything is written.
    header = ["row", *(first[0].kept if first else options.keep), "prediction"]
    listed = best.labels if best.labels and options.probabilities else ()
    if best.labels is not None:
        header += ["probability", *(f"p({label})" for label in listed)]
    rows = unanswered = 0
    with _opened(options.output) as file:
        writer, on_screen = csv.writer(file, lineterminator="\n"), file.isatty()
        writer.writerow(_cell(name, on_screen) for name in header)
        for rows, prediction in enumerate(chain(first, predictions), 1):
            if prediction.problem:
                unanswered += 1
                log.warning("%s", prediction.problem)
            cells = [rows, *prediction.kept.values(), *_answer(prediction, listed)]
            cells += [""] * (len(header) - len(cells))
            writer.writerow(_cell(cell, on_screen) for cell in cells)
    if unanswered:
        log.warning(f"{unanswered:,} of {rows:,} rows are left without a prediction.")
    return _INCOMPLETE if unanswered else 0


def _load(run_dir: Path, trust: bool) -> "BestModel":
    from mlcb_torch._storage.export import read_description
    from mlcb_torch.export import load_best_model
    from mlcb_torch.export._architecture import is_described

    description = read_description(run_dir)
    if is_described(description):
        return load_best_model(run_dir)
    from mlcb_torch.cli._rebuild import rebuild_model  # Loads Hydra.

    return load_best_model(run_dir, rebuild_model(run_dir, description, trust))


def _answer(prediction: "Prediction", listed: Sequence[str]) -> list[Any]:
    value, chances = prediction.value, prediction.probabilities
    if chances is None:
        return [] if value is None else [value]
    return [value, *(round(chances[label], 6) for label in (str(value), *listed))]


def _cell(value: Any, on_screen: bool) -> Any:
    if not isinstance(value, str):
        return value
    # Before Python 3.13, csv leaves a lone carriage return unquoted, which would start a new row.
    text = spreadsheet_text(encodable(re.sub("\r\n?", "\n", value)))
    return printable(text) if on_screen else text


def _check_output(options: argparse.Namespace) -> None:
    from mlcb_torch._storage.export import DESCRIPTION, WEIGHTS

    output = options.output
    if output.is_dir() or not output.parent.is_dir():
        raise ValueError(f"--output must be a file in a folder that exists, got {output}.")
    for source in (Path(options.data), options.run_dir / WEIGHTS, options.run_dir / DESCRIPTION):
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"--output would overwrite {source}. Choose another file.")


@contextmanager
def _opened(path: Path | None) -> Iterator[IO[str]]:
    """A file is replaced only by a whole result."""
    if path is None:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        yield sys.stdout
        sys.stdout.flush()
    elif path.is_symlink() or (path.exists() and not path.is_file()):  # Such as /dev/stdout.
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    else:
        with replacing(path, text=True, shared=True) as file:
            yield file


if __name__ == "__main__":
    sys.exit(main())
