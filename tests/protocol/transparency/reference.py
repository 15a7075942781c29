"""RFC 6962 and C2SP read word for word, sharing no code and no ML-DSA library with the product."""

import base64
import struct
from hashlib import sha256

from dilithium_py.ml_dsa import ML_DSA_44


def tree_hash(leaves):
    if len(leaves) < 2:
        return sha256(b"\0" + leaves[0] if leaves else b"").digest()
    k = 1
    while k * 2 < len(leaves):
        k *= 2
    return sha256(b"\1" + tree_hash(leaves[:k]) + tree_hash(leaves[k:])).digest()


def open_checkpoint(note, vkey):
    """The size, root and time of a checkpoint, after asserting every rule of its form."""
    name, key_id, material = vkey.strip().split("+", 2)
    material = base64.b64decode(material)
    assert (material[0], len(material)) == (0x06, 1 + 1312)
    assert sha256(name.encode() + b"\n" + material).hexdigest()[:8] == key_id
    origin, size, root, blank, line, end = note.decode().split("\n")
    dash, signer, blob = line.split(" ")
    blob, root = base64.b64decode(blob), base64.b64decode(root)
    assert (origin, blank, end, dash, signer) == (name, "", "", "\u2014", name)
    assert (blob[:4].hex(), len(blob)) == (key_id, 4 + 8 + 2420)
    (time,) = struct.unpack(">Q", blob[4:12])
    width = len(name.encode()) + 1
    fields = (b"subtree/v1\n\0", signer.encode(), time, origin.encode(), 0, int(size), root)
    message = struct.pack(f">12s{width}pQ{width}pQQ32s", *fields)
    assert ML_DSA_44.verify(material[1:], message, blob[12:])
    return int(size), root, time
