"""The `propcan` interface of python-can."""

import enum
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import can
import serial
from can.typechecking import AutoDetectedConfig

from ._link import Link
from ._ports import find_ports
from ._timestamps import Timestamps

_log = logging.getLogger("can.propcan")

_BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 800_000, 1_000_000)
_SJA1000_HZ = 8_000_000
_BITS_PER_TICK = 32
_WAKE_INTERVAL = 0.1
_WINDOW = 64  # frames that may be on their way without an answer
_MOST_QUEUED = 100_000
# The manual shows standard frames with a capital T, so the length decides.
_FRAME = re.compile(rb"([tTrR])(?:([0-9A-Fa-f]{8})|([0-9A-Fa-f]{3}))([0-8])((?:[0-9A-Fa-f]{2})*)([0-9A-Fa-f]{4})\r")
_STATUS = re.compile(rb"F([0-9A-Fa-f]{2})\r")
_COUNTER = re.compile(r"(R0|[A-Za-z]+)([0-9]+)")


class Status(enum.IntFlag):
    """The bits of the `F` command."""

    RX_QUEUE_FULL = 0x01
    TX_QUEUE_FULL = 0x02
    ERROR_WARNING = 0x04
    OVERRUN = 0x08
    ERROR_PASSIVE = 0x20
    ARBITRATION_LOST = 0x40
    BUS_ERROR = 0x80


_LOSSES = Status.RX_QUEUE_FULL | Status.OVERRUN
_EVENTS = ~(Status.ERROR_WARNING | Status.ERROR_PASSIVE)


class PropcanBus(can.BusABC):
    """`channel` is a serial port's name, a pyserial URL or an open pyserial port. Without one, the only
    Cannery bridge that is plugged in is used.

    `send` doesn't wait for the device's answer, so a refusal is raised by a later `send` or by `flush`.
    With `confirm`, it does. `timeout` is how long the device may take to answer, and `clock` must keep
    the time of the port's time-outs.
    """

    def __init__(
        self,
        channel: str | serial.SerialBase | None = None,
        bitrate: int = 800_000,
        *,
        timing: can.BitTiming | None = None,
        listen_only: bool = False,
        loopback: bool = False,
        one_shot: bool = False,
        confirm: bool = False,
        tty_baudrate: int = 3_000_000,
        timeout: float = 5.0,
        clock: Callable[[], float] = time.monotonic,
        **kwargs: Any,
    ) -> None:
        if kwargs.get("fd") or isinstance(timing, can.BitTimingFd):
            raise ValueError("a PropCAN has no CAN FD")
        if listen_only and loopback:
            raise ValueError("choose listen_only or loopback, not both")
        bitrate = timing.bitrate if timing else bitrate
        speed = _speed_command(bitrate)
        self._listen_only = listen_only
        self._confirm = confirm
        self._timeout = timeout
        self._clock = clock
        self._epoch = time.time() - clock() if clock is time.monotonic else 0.0
        self._talking = threading.RLock()
        self._messages: deque[can.Message] = deque(maxlen=_MOST_QUEUED)
        self._unanswered: deque[can.Message] = deque()
        self._refused: list[can.Message] = []
        self._answers: deque[bytes] = deque(maxlen=64)
        self._events = Status(0)
        self._timestamps: Timestamps | None = None
        self._port = _open_port(channel, tty_baudrate, timeout)
        self._link = Link(self._port, clock, self._take)
        try:
            version = self._greet()
            self._command("C", may_fail=True)
            self._command(speed, f"{bitrate} bit/s")
            self._command("R1" if one_shot else "R0", "one-shot mode", may_fail=not one_shot)
            self._command("X1", "forwarding")
            self._command("Z1", "timestamps")
            in_slcan = version[1:].isdigit()  # a bridge whose `dialect` is set to that
            self._timestamps = Timestamps(1e-3, 60_000) if in_slcan else Timestamps(_tick(bitrate), 0x10000)
            self._link.idle_at = clock()
            self._command("OR" if listen_only else "OL" if loopback else "O", "the mode, or its controller is missing")
            self.read_status()  # what went wrong for an earlier program is no concern of this one
        except BaseException as error:
            self._port.close()
            if isinstance(error, can.CanOperationError):
                raise can.CanInitializationError(str(error)) from error
            raise
        self.channel_info = f"PropCAN {version} on {self._port.name}"
        super().__init__(str(self._port.name), **kwargs)

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        """Raises CanOperationError, and doesn't send this frame, if earlier ones have been refused."""
        line = _line(msg)
        if self._listen_only:
            raise can.CanOperationError("the channel is open to listen only")
        with self._talking:
            self._link.wait(lambda: not self._unanswered, 0)
            if len(self._unanswered) >= _WINDOW and not self._link.wait(self._has_room, timeout):
                raise can.CanTimeoutError("the PropCAN's transmit queue is full")
            self._raise_refusals()
            self._unanswered.append(msg)
            self._link.write(line)
            if self._confirm:
                self.flush(timeout)

    def flush(self, timeout: float | None = None) -> None:
        """Wait until the device has queued every frame given to `send`. Raises CanOperationError if it refused any."""
        with self._talking:
            self._settle(timeout)
            self._raise_refusals()

    def recv(self, timeout: float | None = None) -> can.Message | None:
        deadline = None if timeout is None else self._clock() + timeout
        while self._messages or self._link.wait(
            self._messages.__len__, None if deadline is None else deadline - self._clock()
        ):
            try:
                if self._matches_filters(message := self._messages.popleft()):
                    return message
            except IndexError:  # another thread was quicker
                pass
            if deadline is not None and not self._messages and self._clock() >= deadline:
                break
        return None

    def read_status(self) -> Status:
        """The device's condition, and everything that has gone wrong since the last call."""
        with self._talking:
            status = self._ask_status()
            with self._link.lock:
                events, self._events = self._events, Status(0)
        return status | events

    def read_counters(self) -> dict[str, int]:
        """The fields of the `E` command."""
        return {name: int(count) for name, count in _COUNTER.findall(self._ask("E")[2:])}

    @property
    def state(self) -> can.BusState:
        """Asks the device. ERROR is bus-off, or a controller that has stopped answering."""
        status = self._ask_status()
        if status & Status.BUS_ERROR:
            with suppress(can.CanOperationError):
                if self._ask("O?").endswith(("bus off", "lost")):
                    return can.BusState.ERROR
        return can.BusState.PASSIVE if status & Status.ERROR_PASSIVE else can.BusState.ACTIVE

    @state.setter
    def state(self, new_state: can.BusState) -> None:
        raise NotImplementedError("the state follows the error counters; to stay silent, open with listen_only")

    def shutdown(self) -> None:
        """Frames that have been given to `send` go out first."""
        if self._is_shutdown:
            return
        super().shutdown()
        try:
            self._command("C", may_fail=True)
            self._raise_refusals()
        except can.CanError as error:
            _log.warning("%s", error)
        finally:
            self._port.close()

    @staticmethod
    def _detect_available_configs() -> Sequence[AutoDetectedConfig]:
        return [{"interface": "propcan", "channel": port} for port in find_ports()]

    def _greet(self) -> str:
        """The manual's opening: an original resets, and learns the baud rate from the CRs."""
        deadline = self._clock() + self._timeout
        self._link.write(b"\r\r\r")
        while not self._link.wait(lambda: b"\r" in self._answers, _WAKE_INTERVAL):
            if self._clock() >= deadline:
                raise can.CanOperationError(
                    f"no PropCAN answers on {self._port.name}; of a bridge's two ports, it is the second"
                )
            self._link.write(b"\r")
        self._link.write(b"V\r")
        if not self._link.wait(lambda: any(line.startswith(b"V") for line in self._answers), self._timeout):
            raise can.CanOperationError(f"what answers on {self._port.name} is not a PropCAN")
        return next(line for line in self._answers if line.startswith(b"V")).decode(errors="replace").strip()

    def _has_room(self) -> bool:
        return len(self._unanswered) < _WINDOW

    def _settle(self, timeout: float | None) -> None:
        if not self._link.wait(lambda: not self._unanswered, timeout):
            raise can.CanTimeoutError(f"the PropCAN has not answered for {len(self._unanswered)} frames")

    def _exchange(self, command: str, expected: bytes) -> bytes:
        """The first answer that starts as expected, or a BEL."""

        def answer() -> bytes:
            return next((line for line in self._answers if line.startswith(expected) or line == b"\a"), b"")

        with self._talking:
            self._settle(self._timeout)
            with self._link.lock:
                self._answers.clear()
            self._link.write(command.encode() + b"\r")
            if not self._link.wait(answer, self._timeout):
                raise can.CanOperationError(f"the PropCAN on {self._port.name} doesn't answer {command}")
            with self._link.lock:
                return answer()

    def _command(self, command: str, what: str = "", may_fail: bool = False) -> None:
        if self._exchange(command, b"\r") == b"\a" and not may_fail:
            raise can.CanOperationError(f"the PropCAN on {self._port.name} refuses {what} ({command})")

    def _ask(self, command: str) -> str:
        answer = self._exchange(command, command[0].encode())
        if answer == b"\a":
            raise can.CanOperationError(f"the PropCAN on {self._port.name} refuses {command}")
        return answer.decode(errors="replace").strip()

    def _ask_status(self) -> Status:
        """A status sent unasked may come first. `V` shows where the answers end, and the last is the newest."""
        with self._talking:
            answer = self._exchange("F\rV", b"V")
            with self._link.lock:
                if answer == b"\a" or not (found := list(filter(None, map(_STATUS.fullmatch, self._answers)))):
                    raise can.CanOperationError(f"the PropCAN on {self._port.name} has closed its channel")
        return Status(int(found[-1][1], 16))

    def _raise_refusals(self) -> None:
        with self._link.lock:
            refused, self._refused = self._refused, []
        if refused:
            first = f"{refused[0].arbitration_id:0{8 if refused[0].is_extended_id else 3}X}h"
            which = f"frame {first}" if len(refused) == 1 else f"{len(refused)} frames, from {first} on"
            raise can.CanOperationError(f"the PropCAN refused {which}: is another node on the bus, at this bit rate?")

    def _take(self, line: bytes) -> None:
        if frame := _FRAME.fullmatch(line):
            self._receive(frame)
        elif self._unanswered and line in (b"\r", b"\a"):
            message = self._unanswered.popleft()
            if line == b"\a":
                self._refused.append(message)
        else:
            self._answers.append(line)
            if status := _STATUS.fullmatch(line):
                self._note(Status(int(status[1], 16)) & _EVENTS)

    def _note(self, events: Status) -> None:
        if events & _LOSSES & ~self._events and not self._is_shutdown:
            _log.warning("frames from the bus have been lost on %s: they weren't read in time", self._port.name)
        self._events |= events

    def _receive(self, line: re.Match[bytes]) -> None:
        letter, extended, standard, length, data, ticks = line.groups()
        remote = letter in b"rR"
        if not self._timestamps or len(data) != (0 if remote else 2 * int(length)):
            return
        if len(self._messages) == _MOST_QUEUED:
            self._note(Status.RX_QUEUE_FULL)
        self._messages.append(
            can.Message(
                self._epoch + self._timestamps.time_of(int(ticks, 16), self._link.idle_at, self._clock()),
                int(extended or standard, 16),
                is_extended_id=bool(extended),
                is_remote_frame=remote,
                channel=self._port.name,
                dlc=int(length),
                data=bytes.fromhex(data.decode()),
            )
        )


def _tick(bitrate: int) -> float:
    return round(_BITS_PER_TICK * 1e6 / bitrate) / 1e6


def _speed_command(bitrate: int) -> str:
    """Other rates than the manual's nine go as an SJA1000's registers, which a bridge takes and an original doesn't."""
    if bitrate in _BITRATES:
        return f"S{_BITRATES.index(bitrate)}"
    if isinstance(bitrate, int) and 5_000 <= bitrate <= 1_000_000:
        for quanta in range(8, 26):
            prescale = round(_SJA1000_HZ / quanta / bitrate)
            if 1 <= prescale <= 64 and abs(_SJA1000_HZ / quanta / prescale / bitrate - 1) < 0.0025:
                after = max(2, quanta - 17)
                return f"s{prescale - 1:02X}{(after - 1) << 4 | quanta - after - 2:02X}"
    raise ValueError(f"a PropCAN can't make {bitrate!r} bit/s; the usual rates are {', '.join(map(str, _BITRATES))}")


def _open_port(channel: str | serial.SerialBase | None, baudrate: int, timeout: float) -> serial.SerialBase:
    if isinstance(channel, serial.SerialBase):
        return channel
    if not channel:
        ports = find_ports()
        if len(ports) != 1:
            found = f"there are several bridges, on {', '.join(ports)}" if ports else "no Cannery bridge is plugged in"
            raise can.CanInitializationError(f"{found}: name a serial port as the channel")
        channel = ports[0]
    try:
        return serial.serial_for_url(str(channel), baudrate, timeout=timeout, write_timeout=timeout, exclusive=True)
    except (serial.SerialException, OSError, ValueError) as error:
        raise can.CanInitializationError(str(error)) from error


def _line(message: can.Message) -> bytes:
    length = message.dlc if message.is_remote_frame else len(message.data)
    bits = 29 if message.is_extended_id else 11
    if message.is_fd or message.is_error_frame or not 0 <= length <= 8 or message.arbitration_id >> bits:
        raise can.CanOperationError(f"not a classic CAN frame: {message}")
    letter = "r" if message.is_remote_frame else "t"
    identifier = message.arbitration_id
    head = f"{letter.upper()}{identifier:08X}" if message.is_extended_id else f"{letter}{identifier:03X}"
    return f"{head}{length}{'' if message.is_remote_frame else message.data.hex().upper()}\r".encode()
