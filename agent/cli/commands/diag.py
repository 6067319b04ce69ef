"""`flexcast diag` writes an archive for support."""

import io
import os
import tarfile
import time
from pathlib import Path

import click

from agent.cli.common import FILE, config_option, json_option, print_json
from agent.common.errors import UserError
from agent.common.terminal import printable
from agent.gateway.tools.diag import collect


@click.command("diag")
@config_option
@click.option("--output", type=FILE, metavar="FILE", help="[default: flexcast-diag-TIME.tar.gz]")
@json_option
def command(config_path: Path, output: Path | None, as_json: bool) -> None:
    """Write one archive for support, without secrets. It needs nothing to be running."""
    path = output or Path(time.strftime("flexcast-diag-%Y%m%d-%H%M%S.tar.gz"))
    files, failures = collect(config_path)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for name, text in files.items():
            data, member = text.encode(errors="replace"), tarfile.TarInfo(f"flexcast-diag/{name}")
            member.size, member.mtime = len(data), int(time.time())
            archive.addfile(member, io.BytesIO(data))
    try:
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(packed.getvalue())
    except OSError as error:
        remedy = "name a new file with --output; /dev/shm has room when the disk is full"
        raise UserError(f"cannot write {path}: {error.strerror}", remedy) from None
    if as_json:
        print_json({"archive": str(path), "files": list(files), "failures": failures})
    else:
        click.echo(printable(str(path)))
