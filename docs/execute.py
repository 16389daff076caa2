"""Run some notebooks, and keep what they show in them.

    python -m docs.execute notebooks/*.ipynb

The site is built from those outputs, and the tests fail if a notebook's code no longer runs.
"""

import re
import sys
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

# A warning begins with a temporary file's path, and ends with the line that the cell shows anyway.
WARNING = re.compile(
    r"^\S+:\d+: (\w+Warning: .*\n(?:(?!  |\S+:\d+: ).*\n)*)(  .*\n)?", re.MULTILINE
)

if __name__ == "__main__":
    for path in sys.argv[1:]:
        notebook = nbformat.read(path, 4)
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
        for output in (each for cell in notebook.cells for each in cell.get("outputs", ())):
            if output.get("name") == "stderr":
                output.text = WARNING.sub(r"\1", output.text)
        nbformat.write(notebook, path)
