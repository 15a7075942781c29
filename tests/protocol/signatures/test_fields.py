from hypothesis import given
from hypothesis import strategies as st

from protocol.signatures import fields

MAC = f"quath=:{'A' * 43}=:"


@given(st.from_regex(fields._USUAL_INPUT, fullmatch=True))
def test_the_usual_form_is_read_as_the_general_parser_reads_it(text):
    assert fields.Signature.parse(text, MAC) == fields.Signature.parse(f"other=1, {text}", MAC)
