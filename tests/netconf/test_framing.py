"""The framer alone, under any split of the stream."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from psid_agent.netconf.framing import Framer, FramingError, TooBig

# Rich in what the framings are made of.
fragments = st.sampled_from(
    [b"]]>", b"]", b">", b"\n#", b"\n##\n", b"#", b"1", b"\n", "é".encode()]
)
contents = st.lists(fragments | st.binary(max_size=8), min_size=1).map(b"".join).filter(bool)


def split(data, draw):
    cuts = sorted(draw(st.sets(st.integers(0, len(data)))))
    return [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True) if a < b]


def read(pieces, chunked, limit=1 << 20):
    framer, messages = Framer(limit), []
    framer.chunked = chunked
    for piece in pieces:
        framer.feed(piece)
        messages.extend(iter(framer.next_message, None))
    return messages


@given(st.lists(contents.filter(lambda m: (m + b"]]>]]>").find(b"]]>]]>") == len(m))), st.data())
def test_delimited_messages_survive_any_split(messages, data):
    stream = b"".join(message + b"]]>]]>" for message in messages)
    assert read(split(stream, data.draw), chunked=False) == messages


@given(st.lists(contents, max_size=4), st.data())
def test_chunked_messages_survive_any_chunking_and_any_split(messages, data):
    stream = b"".join(
        b"".join(b"\n#%d\n%b" % (len(c), c) for c in split(message, data.draw)) + b"\n##\n"
        for message in messages
    )
    assert read(split(stream, data.draw), chunked=True) == messages


@given(contents, st.booleans(), st.data())
def test_any_stream_reads_the_same_however_it_is_split(stream, chunked, data):
    def outcome(pieces):
        try:
            return read(pieces, chunked, limit=20)
        except FramingError as error:
            return type(error)

    assert outcome(split(stream, data.draw)) == outcome([stream])


@pytest.mark.parametrize(
    "stream",
    [b"<rpc/>", b"\n#0\n", b"\n#01\nx", b"\n#-1\n", b"\n##\n", b"\n#1\nxy", b"\n#12345678901"],
)
def test_a_bad_chunk_is_an_error(stream):
    with pytest.raises(FramingError):
        read([stream], chunked=True)


def test_the_limit_holds_before_the_data_has_come():
    assert read([b"\n#4\nabcd\n##\n"], chunked=True, limit=4) == [b"abcd"]
    assert read([b"abcd]]>]]", b">"], chunked=False, limit=4) == [b"abcd"]
    with pytest.raises(TooBig):
        read([b"\n#2\nab\n#3\n"], chunked=True, limit=4)
    with pytest.raises(TooBig):
        read([b"x" * 10], chunked=False, limit=4)
