"""`python -m quantboot` is the `quantboot` command."""

from quantboot._cli import main

if __name__ == "__main__":
    main()
