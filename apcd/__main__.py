"""The entry point. It imports nothing yet, since a node's light install lacks most libraries."""

import sys


def main() -> None:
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
