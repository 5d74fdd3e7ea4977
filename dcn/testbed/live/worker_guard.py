"""`python -m dcn.testbed.live.worker_guard COMMAND...`: run a command until standard input ends.

It ties a program that knows nothing of the testbed to the testbed's life, however that ends.
"""

import os
import subprocess
import sys
import threading

_PATIENCE_S = 5.0


def main(command: list[str]) -> int:
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def watch() -> None:
        try:
            os.read(sys.stdin.fileno(), 1)
        finally:
            process.terminate()
            threading.Event().wait(_PATIENCE_S)
            process.kill()

    threading.Thread(target=watch, daemon=True).start()
    code = process.wait()
    return 128 - code if code < 0 else code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
