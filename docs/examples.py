"""Run the Python examples of some pages, and write what each prints into the text block after it.

    python -m docs.examples README.md docs/ces.md

The tests run every page too, and fail if a text block is no longer what its example prints.
"""

import io
import re
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def refreshed(page: str, names: dict[str, object]) -> str:
    """The page with today's output. Its examples run in turn, and share the `names`."""

    def run(example: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return example[1] + (f"\n```text\n{output}\n```\n" if example[3] else "")

    return _EXAMPLE.sub(run, page)


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        with TemporaryDirectory() as folder, chdir(folder):
            path.write_text(refreshed(path.read_text(), {"__name__": __name__}))
