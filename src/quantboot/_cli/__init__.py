"""The `quantboot` command. It holds no statistics, and calls only the public API.

`commands.py` has the options. `files.py` opens each file, `formats.py` says what its columns mean,
and `events.py` gathers them in one table. `analysis.py` hands that to `compare` or `summarize`,
and `output.py` shows the result.
"""

#: The exit code for bad use or input. Nothing but a failing verdict may exit with 1.
BAD_INPUT = 2


def visible(text: str) -> str:
    """The text with escapes in place of line breaks, terminal codes and other unseen characters."""
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in text)
