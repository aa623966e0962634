"""The scenario that docs/contributing.md gives as an example."""

import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/contributing.md"


def test_the_example_scenario_passes():
    [source] = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    names = {}
    exec(source, names)
    [scenario] = [value for name, value in names.items() if name.startswith("test_")]
    scenario()
