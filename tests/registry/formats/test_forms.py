from urllib.parse import parse_qs

from hypothesis import given, settings
from hypothesis import strategies as st

from registry.formats.forms import parse_form

PIECES = [b"&", b"=", b"+", b"%", b"%3d", b"%0A", b"%C3", b"%a9", b"3D", b"\r", b"\n", b" ", b"_"]


@settings(max_examples=1000, deadline=None)
@given(st.lists(st.sampled_from(PIECES) | st.binary(max_size=1)).map(b"".join))
def test_it_reads_every_form_as_the_standard_library_does(body):
    assert parse_form(body) == parse_qs(body.decode("latin-1"), keep_blank_values=True)
