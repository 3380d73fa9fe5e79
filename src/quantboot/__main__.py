"""The entry point of both `quantboot` and `python -m quantboot`."""

import sys

from quantboot._cli import BAD_INPUT
from quantboot._notices import require


def main() -> None:
    try:
        require("click", extra="cli")
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    from quantboot._cli.commands import quantboot

    quantboot(prog_name="quantboot")


if __name__ == "__main__":
    main()
