"""The categories and classes that an ONNX file names. ONNX Runtime does not show them."""

# Protobuf's tags of an attribute's string, of one in an attribute's list, and of one in a tensor.
_TAGS = (b"\x22", b"\x4a", b"\x32")


def holds_string(onnx_file: bytes, text: str) -> bool:
    """Whether the file has exactly this string, behind its tag and its length as a varint."""
    data = text.encode()
    length = [len(data)] if len(data) < 128 else [len(data) % 128 + 128, len(data) // 128 % 128]
    return any(tag + bytes(length) + data in onnx_file for tag in _TAGS)
