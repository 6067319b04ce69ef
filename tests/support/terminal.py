"""A person at a terminal: a command on a pseudo-terminal, and answers to its questions."""

import os
import select
import subprocess

from tests.support.commands import FLEXCAST, PATIENCE_S


def converse(arguments, dialogue, **options):
    """Type each answer once its prompt has come. Return the exit code and all that was shown."""
    screen, keyboard = os.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), keyboard)
    command = [FLEXCAST, *map(str, arguments)]
    # In a session of its own, a hidden prompt cannot reach the terminal that runs the tests.
    process = subprocess.Popen(command, start_new_session=True, **streams, **options)
    os.close(keyboard)
    shown = b""

    def read():
        assert select.select([screen], [], [], PATIENCE_S)[0], shown.decode()
        try:
            return os.read(screen, 4096)
        except OSError:  # Linux reports the end like this.
            return b""

    try:
        for prompt, answer in dialogue:
            start = len(shown)
            while not (prompt.encode() in shown[start:] and shown.endswith(b": ")):
                more = read()
                assert more, f"no {prompt!r} in {shown.decode()}"
                shown += more
            os.write(screen, answer.encode() + b"\n")
        while more := read():
            shown += more
        return process.wait(PATIENCE_S), shown.decode().replace("\r\n", "\n")
    finally:
        process.kill()
        os.close(screen)
