"""`cannery widget`: an IHU console."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import wraps
from pathlib import Path
from typing import Any, BinaryIO

import can
import click
from click.core import ParameterSource
from rich.console import Console
from rich.table import Table
from rich.text import Text

from .._benches import load_bench
from .._buses import open_bus
from .._cli.shared import (
    FILE,
    Number,
    Real,
    bus_options,
    json_option,
    parse_assignments,
    print_json,
    require_new,
    spinner,
)
from .._errors import CanneryError
from .._real_time import stop_requests
from .._user_files import write_whole
from . import _display, _monitor, _transfer
from ._dbc import dbc
from ._ihu import IHU
from ._values import Command

_ADDRESS = Number(range(1, 64))
_OUTPUTS = Number(range(1 << 63))
_OUTPUTS_HELP = "OUT0-11; in multiplex mode latches 7 to 0; in pipe mode OUT8-9. Default: all idle, which is high."


@dataclass(frozen=True)
class _Link:
    """`listed` has the name and mode of each widget in the bench file."""

    bus: can.BusABC
    bitrate: int
    timeout: float
    listed: dict[int, tuple[str, str]]

    def ihu(self) -> IHU:
        return IHU(self.bus, bitrate=self.bitrate)

    def modes(self, *addresses: int) -> dict[int, str]:
        """Of these widgets, or of all. Those that the bench file doesn't give come from a census."""
        modes = {address: mode for address, (_, mode) in self.listed.items()}
        if not modes or set(addresses) - modes.keys():
            modes |= {address: one.mode for address, one in self.ihu().census(self.timeout).items()}
        if not modes:
            raise CanneryError(f"no widget answers a census at {self.bitrate} bit/s")
        for address in set(addresses) - modes.keys():
            raise CanneryError(f"there is no widget {address}; the bus has {', '.join(map(str, sorted(modes)))}")
        return {address: modes[address] for address in sorted(addresses or modes)}

    def name(self, address: int) -> str:
        return self.listed[address][0] if address in self.listed else ""


def _on_bus(verb: Callable[..., None]) -> Callable[..., None]:
    """Turns the options that say where the widgets are into a `_Link`."""

    @bus_options(800_000)
    @click.option("--bench", type=FILE, help="A bench file, for the adapter and the widgets' names and modes.")
    @click.option("--timeout", type=Real(0.001, 3600), help="Seconds to wait for an answer.  [default: 0.2]")
    @wraps(verb)
    def run(
        interface: str | None, channel: str | None, bitrate: int, bench: Path | None, timeout: float | None, **rest: Any
    ) -> None:
        listed, options = {}, {}
        if bench:
            file = load_bench(bench)
            if not interface:
                interface, channel, options = file.interface, channel or file.channel, file.options
            if click.get_current_context().get_parameter_source("bitrate") is ParameterSource.DEFAULT:
                bitrate = file.bitrate
            timeout = timeout or file.timeout
            widgets = (node for node in file.nodes if node.role.name == "widget")
            listed = {int(node.settings["address"]): (node.name, str(node.settings["mode"])) for node in widgets}
        with open_bus(interface, channel, bitrate, **options) as bus:
            verb(_Link(bus, bitrate, timeout or 0.2, listed), **rest)

    return run


@contextmanager
def _for_widget(address: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise CanneryError(f"widget {address}: {error}") from error


@click.group()
def command() -> None:
    """Act as the IHU of a bus of CAN-Do! widgets, original or Cannery."""


@command.command()
@json_option
@_on_bus
def census(link: _Link, as_json: bool) -> None:
    """List the widgets. Fails if there are none, or if one in the bench file is missing."""
    found = link.ihu().census(link.timeout)
    if as_json:
        print_json([{"name": link.name(address), **asdict(one)} for address, one in found.items()])
    elif found:
        table = Table("address", "name", "mode", "firmware", "checksums")
        for address, one in found.items():
            checksums = " ".join(f"{checksum:04X}" for checksum in one.checksums)
            table.add_row(str(address), Text(link.name(address)), one.mode, one.version, checksums)
        Console().print(table)
    if missing := [name for address, (name, _) in link.listed.items() if address not in found]:
        raise CanneryError(f"no answer from {', '.join(missing)}")
    if not found:
        raise CanneryError(f"no widget answers a census at {link.bitrate} bit/s")


@command.command("set")
@click.argument("address", type=_ADDRESS)
@click.option("--power", type=click.Choice(["on", "off"], case_sensitive=False), required=True, help="The module's.")
@click.option("--outputs", type=_OUTPUTS, help=_OUTPUTS_HELP)
@click.option("--reset-pipe", is_flag=True, help="Drop whatever the byte-pipe holds.")
@json_option
@_on_bus
def set_(link: _Link, address: int, power: str, outputs: int | None, reset_pipe: bool, as_json: bool) -> None:
    """Send one configure, and show the replies.

    A configure sets the power and every output at once, and a widget can't be asked what they were.
    """
    with _for_widget(address):
        chosen = Command(link.modes(address)[address], outputs, power == "on", reset_pipe)
    status = link.ihu().configure(address, chosen, link.timeout)
    if as_json:
        print_json({**asdict(status), "volts": status.volts})
    else:
        Console().print(_display.status_table(chosen.mode, status))


@command.command()
@click.argument("address", type=_ADDRESS)
@click.option("--clear", is_flag=True, help="Clear them once they are read.")
@json_option
@_on_bus
def counters(link: _Link, address: int, clear: bool, as_json: bool) -> None:
    """Read a widget's error counters."""
    values = asdict(link.ihu().counters(address, clear, link.timeout))
    if as_json:
        print_json(values)
    else:
        click.echo("\n".join(f"{name.replace('_', ' '):16} {value:3}" for name, value in values.items()))


@command.command()
@click.argument("address", type=_ADDRESS)
@click.option("--send", type=click.File("rb"), help="A file for the module, or - for standard input.")
@click.option("--receive", type=click.File("wb"), default="-", help="Where its bytes go. Default: standard output.")
@click.option("--pad", is_flag=True, help="Fill the last packet of 8 bytes with zeros.")
@click.option("--rate", type=Number(range(8, 1_000_001)), help="Most bytes a second, for a slow module.")
@click.option("--idle", type=Real(0.02, 86_400), default=0.5, show_default=True, help="Quiet seconds that end it.")
@click.option("--outputs", type=_OUTPUTS, help="OUT8-9. Default: idle, which is high.")
@_on_bus
def pipe(
    link: _Link,
    address: int,
    send: BinaryIO | None,
    receive: BinaryIO,
    pad: bool,
    rate: int | None,
    idle: float,
    outputs: int | None,
) -> None:
    """Switch a byte-pipe module on, and move files both ways. The module stays on."""
    data = send.read() if send else b""
    if len(data) % 8 and not pad:
        raise CanneryError(f"the pipe carries packets of 8 bytes, and the file has {len(data)}: add --pad")
    if (mode := link.modes(address)[address]) != "pipe":
        raise CanneryError(f"widget {address} is in {mode} mode, so it has no pipe")
    with _for_widget(address):
        chosen = Command(mode, outputs, power=True)
    transfer = _transfer.Transfer(link.ihu(), address, chosen, link.timeout)
    with spinner() as progress, stop_requests() as stop:
        transfer.run(data + bytes(-len(data) % 8), receive, rate, idle, progress, stop.is_set)
    click.echo(transfer.summary(), err=True)
    if stop.is_set():
        raise click.Abort


@command.command()
@click.argument("addresses", nargs=-1, type=_ADDRESS)
@click.option("--set", "assignments", multiple=True, metavar="ADDRESS=OUTPUTS", help=_OUTPUTS_HELP)
@click.option("--power", "powered", multiple=True, type=_ADDRESS, metavar="ADDRESS", help="A module to switch on.")
@click.option("--rate", type=Real(0.5, 1000), default=50, show_default=True, help="Cycles a second.")
@click.option("--seconds", type=Real(0.001, 1e9), help="Stop after this long. Default: at Ctrl-C.")
@click.option("--trend", type=Number(range(8)), default=6, show_default=True, help="The channel that history shows.")
@click.option("--csv", "csv_path", type=FILE, help="A new file, for a row for each reply.")
@click.option("--log", "log_path", type=FILE, help="A new file for every frame: .log, .asc, .blf, .trc or the like.")
@click.option("--json", "as_json", is_flag=True, help="Show no table, and print the totals as JSON.")
@_on_bus
def monitor(
    link: _Link,
    addresses: tuple[int, ...],
    assignments: tuple[str, ...],
    powered: tuple[int, ...],
    rate: float,
    seconds: float | None,
    trend: int,
    csv_path: Path | None,
    log_path: Path | None,
    as_json: bool,
) -> None:
    """Run the cycle for these widgets, or all, with a live table. Fails if a reply was missed.

    Each cycle sets every output: a widget that isn't given --set and --power goes idle and off.
    """
    require_new(csv_path, log_path)
    outputs = {_ADDRESS(key): _OUTPUTS(value) for key, value in parse_assignments(assignments).items()}
    modes = link.modes(*addresses)
    for address in {*outputs, *powered} - modes.keys():
        raise CanneryError(f"widget {address} isn't among those monitored: {', '.join(map(str, modes))}")
    watched = []
    for address, mode in modes.items():
        with _for_widget(address):
            chosen = Command(mode, outputs.get(address), address in powered)
        watched.append(_monitor.Watched(address, link.name(address), chosen))
    with ExitStack() as cleanup:
        running = _monitor.Monitor(link.bus, link.bitrate, watched, trend)
        running.record(cleanup, csv_path, log_path)
        if not as_json:
            cleanup.enter_context(_display.live(Console(), running))
        with suppress(KeyboardInterrupt), stop_requests() as stop:
            running.run(rate, seconds, stop.is_set)
        running.finish(link.timeout)
    if as_json:
        print_json([one.totals() for one in watched])
    if misses := sum(one.misses for one in watched):
        raise CanneryError(f"{misses} of {sum(one.polls for one in watched)} configures got no reply")


@command.command("dbc")
@click.option("-o", "--output", required=True, type=FILE, help="The file to write.")
@_on_bus
def write_dbc(link: _Link, output: Path) -> None:
    """Write a DBC file for the widgets on the bus."""
    write_whole(output, dbc(link.modes()).encode())
