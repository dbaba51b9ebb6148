"""The entry point. It imports nothing yet, since a node's light install lacks most libraries."""

import gc
import os
import sys


def main() -> None:
    gc.set_threshold(20_000)  # Imports make ten times as many objects, and none of them is garbage.
    if sys.argv[1:2] != ["node"]:  # apcd's matrices are tiny, but those of a lab's device may not be.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        from apcd import cli

        cli.main()
    except ModuleNotFoundError as error:
        if (library := (error.name or "").partition(".")[0]) in ("", "apcd"):
            raise
        print(f"apcd: this needs {library}, which is not installed", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
