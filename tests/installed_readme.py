"""Run the README's commands as typed, outside the checkout, from a wheel. An install from the last commit by its git
URL must then read that scan and report on that result.

This is `make test-install`. It installs every dependency into a new environment, so pytest does not run it.
"""

import os
import re
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main():
    blocks = re.findall(r"^```(sh|python)\n(.*?)^```", (ROOT / "README.md").read_text(), re.DOTALL | re.MULTILINE)
    assert {language for language, _ in blocks} == {"sh", "python"}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        venv.create(scratch / "venv", with_pip=True)
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        environment["PATH"] = f"{scratch / 'venv' / 'bin'}{os.pathsep}{environment['PATH']}"
        environment["XDG_CACHE_HOME"] = str(scratch / "cache")

        def run(*command):
            subprocess.run(command, cwd=scratch, env=environment, check=True)

        run("pip", "wheel", "--quiet", "--no-deps", ROOT)
        run("pip", "install", "--quiet", next(scratch.glob("*.whl")))
        for language, code in blocks:
            run(*(["sh", "-exc"] if language == "sh" else ["python", "-c"]), code)
        run("pip", "uninstall", "--quiet", "--yes", "gauss-markov-potts")
        run("pip", "install", "--quiet", f"git+{ROOT.as_uri()}")
        run("gmp", "inspect", "gmp-demo/scan.h5")
        run("gmp", "report", "result.nc")


if __name__ == "__main__":
    main()
