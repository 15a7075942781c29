"""Scripts that use the npm packages in tests/package.json."""

import json
import subprocess

import pytest

from tests.support.environment import ROOT, program


def run_node(script, given):
    """Runs a file under tests/, with JSON on standard input. Returns the JSON that it prints."""
    if not (ROOT / "tests" / "node_modules").is_dir():
        pytest.skip("the npm packages are not installed: run `npm ci --prefix tests`")
    result = subprocess.run(
        [program("node"), script],
        input=json.dumps(given),
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
