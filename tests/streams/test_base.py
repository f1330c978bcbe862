"""What all streams share."""

import json

import pytest
from cli_toys import FIXTURES
from fixtures.make_streams import STREAMS, what_follows

STORED = json.loads((FIXTURES / "streams_format_3.json").read_text())


@pytest.mark.parametrize("name", STREAMS)
def test_a_released_position_gives_the_released_batches(name):
    stream, stored = STREAMS[name](), STORED[name]
    stream.load_state_dict(stored["state"])
    assert stream.state_dict() == stored["state"]
    assert what_follows(stream) == pytest.approx(stored["next"], abs=1e-5)


@pytest.mark.parametrize("name", STREAMS)
def test_the_position_of_another_kind_of_stream_is_refused(name):
    for other in STORED.keys() - {name}:
        with pytest.raises(ValueError, match="The stream has changed"):
            STREAMS[name]().load_state_dict(STORED[other]["state"])
