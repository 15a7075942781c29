import pytest

from protocol.errors import Malformed, NotAuthentic, QuathError
from protocol.transparency.checkpoints import Checkpoint, CheckpointSigner, VerifierKey, to_base64
from tests.protocol.transparency.reference import open_checkpoint

pytestmark = pytest.mark.once

ORIGIN, ROOT, NOW = "hospital.example/audit", bytes(range(32)), 1_800_000_000
SIGNER = CheckpointSigner(ORIGIN, bytes(32))
KEY = SIGNER.verifier
NOTE = SIGNER.sign(12, ROOT, NOW)


def test_an_independent_reader_accepts_the_note_and_key():
    assert open_checkpoint(NOTE, str(KEY)) == (12, ROOT, NOW)


def test_a_key_survives_its_text_although_base64_has_plus_signs():
    assert str(KEY).count("+") > 2
    assert VerifierKey.parse(str(KEY)).open(NOTE) == Checkpoint(ORIGIN, 12, ROOT, NOW)


def test_signatures_of_sixteen_witnesses_are_ignored():
    witnesses = "".join(f"— w{n}.example {to_base64(bytes(4700))}\n" for n in range(16))
    assert KEY.open(NOTE + witnesses.encode()).size == 12


def test_no_byte_of_a_note_can_change():
    for place in [*range(120), *range(120, len(NOTE), 37), *range(len(NOTE) - 5, len(NOTE))]:
        with pytest.raises(QuathError):
            KEY.open(NOTE[:place] + bytes([NOTE[place] ^ 1]) + NOTE[place + 1 :])


@pytest.mark.parametrize(
    "note",
    [
        pytest.param(b"", id="empty"),
        pytest.param(NOTE[:-1], id="no last newline"),
        pytest.param(NOTE.replace(b"\n12\n", b"\n012\n"), id="leading zero"),
        pytest.param(NOTE.replace(b"\n12\n", b"\n" + b"9" * 19 + b"\n"), id="huge size"),
        pytest.param(NOTE.replace(b"\n\n", b"\nunsigned claim\n\n"), id="extension line"),
        pytest.param(NOTE.replace(b"\n", b"\r\n"), id="carriage returns"),
        pytest.param(NOTE.split(b"\n\n")[0] + b"\n\n", id="no signature"),
        pytest.param(NOTE + b"x" * 300_000, id="too long"),
    ],
)
def test_a_malformed_note_is_refused(note):
    with pytest.raises(Malformed):
        KEY.open(note)


def test_another_key_of_the_same_name_is_refused():
    with pytest.raises(NotAuthentic, match="not signed by"):
        KEY.open(CheckpointSigner(ORIGIN, b"\1" * 32).sign(12, ROOT, NOW))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nonsense", "name\\+id\\+base64"),
        (str(KEY).replace(ORIGIN, "other.example"), "ID does not match"),
        (str(KEY).replace(ORIGIN, "two words"), "no space"),
        (str(KEY)[:-4], "1312 bytes"),
        ("a+00000000+" + to_base64(b"\1" + bytes(32)), "not of type 0x06"),
    ],
)
def test_a_bad_key_is_refused(text, cause):
    with pytest.raises(Malformed, match=cause):
        VerifierKey.parse(text)
