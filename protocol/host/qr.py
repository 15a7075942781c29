"""QR codes, as black-and-white PNG images that carry their own quiet zone."""

import base64
import struct
import zlib

import qrcode

# Scoring all eight masks costs five times as much, and keys are random enough to need none of it.
_MASK = 2
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"


def png(text: str, scale: int = 6) -> bytes:
    """`scale` is the pixels to a module. Raises ValueError for a text that fits no code."""
    code = qrcode.QRCode(error_correction=qrcode.ERROR_CORRECT_M, border=4, mask_pattern=_MASK)
    code.add_data(text, optimize=0)
    try:
        matrix = code.get_matrix()
    except qrcode.exceptions.DataOverflowError as error:
        raise ValueError("The text is too long for a QR code.") from error
    size = len(matrix) * scale
    pixels = b"".join(_scanline(row, scale) * scale for row in matrix)
    one_bit_grey = struct.pack(">IIBBBBB", size, size, 1, 0, 0, 0, 0)
    chunks = (b"IHDR", one_bit_grey), (b"IDAT", zlib.compress(pixels)), (b"IEND", b"")
    return _PNG_SIGNATURE + b"".join(_chunk(*chunk) for chunk in chunks)


def data_url(text: str, scale: int = 6) -> str:
    """For an `img`, so that a secret needs no second request and no address of its own."""
    return f"data:image/png;base64,{base64.b64encode(png(text, scale)).decode()}"


def _scanline(row: list[bool], scale: int) -> bytes:
    bits = "".join("0" * scale if dark else "1" * scale for dark in row)
    bits += "0" * (-len(bits) % 8)
    return b"\0" + int(bits, 2).to_bytes(len(bits) // 8)


def _chunk(kind: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)
