"""The widget's messages (manual, appendix C). The IHU and the DBC both follow these layouts."""

from collections.abc import Mapping
from typing import NamedTuple

MODE_CODES = {"pipe": 1, "multiplex": 2, "standard": 3}
VOLTS_PER_COUNT = 2.5 / 1024
ADDRESS_BITS = 0x3F

# An identifier is one of these plus the address.
CONFIGURE = 0x000
TO_MODULE = 0x040
CENSUS = 0x140
READ_COUNTERS = 0x180
JUMP_TO_ISP = 0x1C0
IN08 = 0x200
AN03 = 0x240
AN47 = 0x280
FROM_MODULE = 0x2C0
CENSUS_REPLY = 0x340
COUNTERS_REPLY = 0x380
ISP_REPLY = 0x3C0


class Field(NamedTuple):
    """Bits of the payload, taken as one little-endian number."""

    name: str
    start: int
    width: int = 1


class Layout(NamedTuple):
    name: str
    stream: int
    length: int
    fields: tuple[Field, ...] = ()

    def pack(self, values: Mapping[str, int]) -> bytes:
        return sum(values.get(field.name, 0) << field.start for field in self.fields).to_bytes(self.length, "little")

    def unpack(self, payload: bytes | bytearray) -> dict[str, int]:
        bits = int.from_bytes(payload, "little")
        return {name: bits >> start & (1 << width) - 1 for name, start, width in self.fields}


def _analog(*channels: int) -> tuple[Field, ...]:
    return tuple(Field(f"AN{channel}", 16 * (channel % 4), 10) for channel in channels)


def _digital(*channels: int) -> tuple[Field, ...]:
    return tuple(Field(f"IN{channel}", 16 * (channel % 4) + 15) for channel in channels)


def _bytes(*names: str, first: int = 0) -> tuple[Field, ...]:
    return tuple(Field(name, 8 * index, 8) for index, name in enumerate(names, first))


_VALIDITY = (Field("settings_valid", 13), Field("program_valid", 14))
_TIMEOUTS = (Field("output_timeouts", 0, 4), Field("input_timeouts", 4, 4))
_PIPE_DATA = _bytes(*(f"byte{index}" for index in range(8)))

CONFIGURES = {
    "standard": Layout("Configure", CONFIGURE, 2, (Field("outputs", 0, 12), Field("power", 15))),
    "multiplex": Layout("Configure", CONFIGURE, 8, (Field("outputs", 0, 63), Field("power", 63))),
    "pipe": Layout("Configure", CONFIGURE, 2, (Field("reset_pipe", 7), Field("outputs", 8, 2), Field("power", 15))),
}
REPLIES = {
    "standard": (
        Layout("AN03", AN03, 8, (*_analog(0, 1, 2, 3), *_digital(0, 1, 2, 3), *_VALIDITY)),
        Layout("AN47", AN47, 8, (*_analog(4, 5, 6, 7), *_digital(4, 5, 6, 7))),
    ),
    "multiplex": (
        Layout("IN08", IN08, 8, (Field("inputs", 0, 64),)),
        Layout("AN03", AN03, 8, (*_analog(0, 1, 2, 3), *_VALIDITY)),
        Layout("AN47", AN47, 8, _analog(4, 5, 6, 7)),
    ),
    "pipe": (
        Layout("AN03", AN03, 8, (*_TIMEOUTS, *_analog(1, 2, 3), *_VALIDITY)),
        Layout("AN47", AN47, 8, _analog(5, 6, 7)),
    ),
}
PIPE_DATA = (Layout("ToModule", TO_MODULE, 8, _PIPE_DATA), Layout("FromModule", FROM_MODULE, 8, _PIPE_DATA))

_CHECKSUMS = (f"{memory}_{half}" for memory in ("ram", "flash", "eeprom") for half in ("high", "low"))
CENSUS_QUERY = Layout("Census", CENSUS, 0)
CENSUS_ANSWER = Layout(
    "CensusReply",
    CENSUS_REPLY,
    8,
    (
        Field("address", 0, 6),
        Field("mode", 6, 2),
        *_bytes(*_CHECKSUMS, first=1),
        Field("minor", 56, 4),
        Field("major", 60, 4),
    ),
)

_NIBBLES = (
    "bit_errors",
    "length_warnings",
    "crc_errors",
    "stuff_errors",
    "ack_errors",
    "form_errors",
    "error_passives",
    "bus_offs",
)
COUNTERS_QUERY = Layout("ReadCounters", READ_COUNTERS, 1, (Field("clear", 0),))
COUNTERS_ANSWER = Layout(
    "Counters",
    COUNTERS_REPLY,
    8,
    (
        *_bytes("transmit_errors", "receive_errors"),
        *(Field(name, 16 + 4 * index, 4) for index, name in enumerate(_NIBBLES)),
        Field("watchdog_fires", 56, 8),
    ),
)
ISP = (
    Layout("JumpToISP", JUMP_TO_ISP, 2, (Field("key", 0, 16),)),
    Layout("ISPReply", ISP_REPLY, 1, (Field("jumping", 0),)),
)


def check_address(address: int) -> None:
    if not 1 <= address <= ADDRESS_BITS:
        raise ValueError(f"a widget's address is from 1 to 63, not {address}")
