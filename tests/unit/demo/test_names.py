import re
from pathlib import Path

import litellm_context_relay

PACKAGE = Path(litellm_context_relay.__file__).parent


def classes(files):
    return {name for file in files for name in re.findall(r"^class ([A-Z]\w*)", file.read_text(), re.MULTILINE)}


def test_no_class_of_the_demo_has_the_name_of_one_of_the_relay():
    """Tests and benchmarks import from both, so a name must say which is meant."""
    demo = set((PACKAGE / "demo").rglob("*.py"))
    assert "ScriptedCall" in classes(demo)
    assert not classes(demo) & classes(set(PACKAGE.rglob("*.py")) - demo)
