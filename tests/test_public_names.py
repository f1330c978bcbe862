"""Whatever a program could import and call in a release, it still can."""

import inspect
import json
import pkgutil

import pytest
from cli_toys import FIXTURES
from fixtures.public_names import parameters


def breaks(path, released):
    try:
        value = pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        yield f"{path} is gone"
        return
    present = parameters(value)
    for name, then in released.items():
        now = present.get(name)
        if now is None and then == "optional" and takes_any_keyword(value):
            continue
        allowed = (then, then.replace("required", "optional"))
        # A keyword-only parameter may gain a position.
        if now is None or not (now in allowed or now.split()[-1] in allowed):
            yield f"{path}: {name} was {then}, and is now {now or 'gone'}"
    for name in present.keys() - released.keys():
        if "required" in present[name]:
            yield f"{path} now needs {name}"


def takes_any_keyword(value):
    return any(
        each.kind is each.VAR_KEYWORD for each in inspect.signature(value).parameters.values()
    )


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("public_names_*.json")), ids=lambda f: f.stem)
def test_every_released_name_takes_the_arguments_that_it_took(file):
    released = json.loads(file.read_text())
    assert "mlcb_torch:Selector.update" in released
    assert [line for path in released for line in breaks(path, released[path])] == []


@pytest.mark.parametrize(
    ("path", "released", "said"),
    [
        ("mlcb_torch:Chooser", {}, "is gone"),
        ("mlcb_torch:Selector.row", {"self": "0 required", "name": "2 required"}, "is now 1"),
        ("mlcb_torch:Selector.row", {"self": "0 required", "name": "1 optional"}, "1 required"),
        ("mlcb_torch:Selector.row", {"self": "0 required"}, "now needs name"),
    ],
)
def test_a_break_is_noticed(path, released, said):
    (line,) = breaks(path, released)
    assert said in line
