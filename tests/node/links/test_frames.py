"""The fast path against websockets' own framing."""

from hypothesis import given
from hypothesis import strategies as st
from websockets.frames import Frame, Opcode
from websockets.protocol import Protocol, Side

from dcn.node.links import frames
from dcn.protocol.wire import MAX_MESSAGE_BYTES

SIZES = [0, 1, 125, 126, 127, 400, MAX_MESSAGE_BYTES]


def payload(size):
    return (b"0123456789abcdefg" * size)[:size]


@given(st.lists(st.sampled_from([*SIZES, 65_535, 65_536]), max_size=4), st.booleans())
def test_websockets_reads_what_we_pack(sizes, masked):
    reader = Protocol(Side.SERVER if masked else Side.CLIENT)
    reader.receive_data(frames.pack([payload(size) for size in sizes], masked=masked))
    assert reader.events_received() == [Frame(Opcode.TEXT, payload(size)) for size in sizes]


@given(
    st.lists(st.tuples(st.sampled_from(SIZES), st.booleans()), max_size=5),
    st.booleans(),
    st.lists(st.integers(1, 9) | st.integers(1, 500), max_size=60),
)
def test_we_read_what_websockets_packs_however_it_is_cut(shapes, masked, cuts):
    sent = [Frame(Opcode.TEXT, payload(size), fin) for size, fin in shapes]
    stream = b"".join(frame.serialize(mask=masked) for frame in sent)
    found, partial, at = [], b"", 0
    for cut in [*cuts, len(stream)]:
        whole, partial = frames.split(partial + stream[at : at + cut], masked=masked)
        found += whole
        at += cut
    assert b"".join(raw for raw, _ in found) == stream
    assert [data for _, data in found] == [frame.data if frame.fin else None for frame in sent]


@given(st.binary(max_size=40), st.booleans())
def test_we_accept_no_frame_that_websockets_refuses(data, masked):
    for raw, found in frames.split(b"\x81" + data, masked=masked)[0]:
        if found is not None:
            reader = Protocol(Side.SERVER if masked else Side.CLIENT)
            reader.receive_data(raw)
            assert [frame.data for frame in reader.events_received()] == [found]
