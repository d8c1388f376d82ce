"""The two things to know about an ONNX file before onnxruntime opens it.

The runtime does not depend on the onnx package, so this walks the protobuf fields itself.
Field numbers are those of onnx.proto.
"""

from collections.abc import Iterator

# For each message that can hold a tensor: the fields that lead to one, and their messages.
_NESTED = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {},
}
_METADATA_PROPS, _KEY, _VALUE, _EXTERNAL_DATA = 14, 1, 2, 13
_VARINT, _LENGTH_DELIMITED, _FIXED_BYTES = 0, 2, {1: 8, 5: 4}


def metadata_entry(content: bytes, key: str) -> bytes | None:
    """One value of the model's `metadata_props`. Raises ValueError on a malformed file."""
    found = None
    for number, message in _fields(memoryview(content)):
        if number == _METADATA_PROPS:
            entry = dict(_fields(message))
            if entry.get(_KEY) == key.encode():
                found = bytes(entry.get(_VALUE, b""))
    return found


def has_external_data(content: bytes) -> bool:
    """Whether any tensor, at any depth, names another file to be read."""
    waiting = [("model", memoryview(content))]
    while waiting:
        kind, message = waiting.pop()
        for number, field in _fields(message):
            if kind == "tensor" and number == _EXTERNAL_DATA:
                return True
            if number in _NESTED[kind]:
                waiting.append((_NESTED[kind][number], field))
    return False


def _fields(message: memoryview) -> Iterator[tuple[int, memoryview]]:
    """The number and content of each length-delimited field."""
    at = 0
    while at < len(message):
        tag, at = _varint(message, at)
        number, wire_type = tag >> 3, tag & 7
        if number == 0:
            raise ValueError("a field has no number")
        if wire_type == _VARINT:
            _, at = _varint(message, at)
        elif wire_type == _LENGTH_DELIMITED:
            length, start = _varint(message, at)
            at = start + length
            if at <= len(message):
                yield number, message[start:at]
        elif wire_type in _FIXED_BYTES:
            at += _FIXED_BYTES[wire_type]
        else:
            raise ValueError("a field has an unknown type")
    if at > len(message):
        raise ValueError("the last field is cut short")


def _varint(message: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for place, byte in enumerate(message[at : at + 10]):
        value |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return value, at + place + 1
    raise ValueError("a number is cut short")
