"""Installs the last commit in each way that a user might, and runs it outside the checkout.

It builds the extension three times, so it is `make test-packaging` and no part of `make test`.
The scratch environment borrows this Python's torch, where pip's build environment cannot see it.
"""

import argparse
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TINY_BENCH = ("bench", "--device=cpu", "--shape=4,48,3", "--d-model=16", "--seconds=0")
TWO_CALLS = "import torch, tsfast\nfor _ in 1, 2: tsfast.RevIN(2)(torch.ones(1, 4, 2), 'norm')"
WARNING = "RuntimeWarning: tsfast runs its slower PyTorch reference"


def run(*command, cwd=None, **variables):
    env = {**os.environ, "TSFAST_BUILD_CUDA": "0", "TSFAST_BACKEND": "auto", **variables}
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):
        env.pop(name, None)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=cwd, env=env, text=True, **streams)
    if done.returncode:
        sys.exit(f"{done.stdout}\nFAILED: {' '.join(map(str, command))}")
    return done.stdout


class Environment:
    def __init__(self, folder):
        self.folder, self.python = folder, folder / "bin" / "python"
        run(sys.executable, "-m", "venv", folder)
        self.packages = next(folder.glob("lib/python*/site-packages"))

    def borrow_torch(self):
        """Links rather than a search path, which would bring this Python's tsfast along."""
        for entry in Path(sysconfig.get_path("purelib")).iterdir():
            ours = "tsfast" in entry.name or entry.suffix == ".pth"
            if not ours and not entry.name.startswith(("pip", "setuptools", "ninja", "pybind11")):
                link = self.packages / entry.name
                if not link.exists():
                    link.symlink_to(entry)

    def pip(self, *args, **variables):
        return run(self.python, "-m", "pip", *args, **variables)

    def install(self, source, **variables):
        self.pip("uninstall", "--yes", "tsfast-kernels")
        return self.pip("install", "-v", "--no-deps", "--no-cache-dir", source, **variables)

    def tsfast(self, *args):
        return run(self.folder / "bin" / "tsfast", *args, cwd=self.folder)

    def bench(self, backend):
        """Runs every op. Returns the version of torch."""
        self.tsfast(*TINY_BENCH, "--no-compile", "--json=bench.json")
        report = json.loads((self.folder / "bench.json").read_text())
        assert {result["backend"] for result in report["results"]} == {backend}, report
        assert str(self.packages / "tsfast") in self.tsfast("info")
        return report["environment"]["torch"]


def spying_compiler(folder):
    """A compiler that fails the build if its Python environment could import torch."""
    script = folder / "spying-c++"
    check = "import importlib.util as u, sys; sys.exit(bool(u.find_spec('torch')))"
    script.write_text(
        f'#!/bin/sh\n"{folder}/venv/bin/python" -c "{check}" || exit 1\n'
        f'touch "{folder}/no-torch"\nexec {os.environ.get("CXX", "c++")} "$@"\n'
    )
    script.chmod(0o755)
    return str(script)


def check(folder, other_torch):
    clone, dist = folder / "clone", folder / "dist"
    run("git", "clone", "--quiet", ROOT, clone)
    env = Environment(folder / "venv")
    env.borrow_torch()
    env.pip("install", "--no-compile", "auditwheel", "build")
    run(env.python, "-m", "build", "--outdir", dist, "--sdist", clone)
    env.pip("wheel", "--no-deps", "--wheel-dir", dist, clone, CXX=spying_compiler(folder))
    (sdist,), (wheel,) = dist.glob("*.tar.gz"), dist.glob("*.whl")
    assert (folder / "no-torch").exists()
    print("ok: the build environment holds no torch")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"tsfast"}
    assert {"tsfast/py.typed", "tsfast/kernels/__init__.py"} <= set(names)
    output = run(env.python, "-m", "auditwheel", "show", "--json", wheel)
    audit = json.loads(output[output.index("{") :])  # Its log comes first.
    assert not audit["external_libs"] and audit["overall_tag"].startswith("manylinux"), audit
    print(f"ok: the wheel needs only the system's libraries ({audit['overall_tag']})")

    def install_and_bench(label, source):
        env.install(source)
        print(f"ok: from {label}, tsfast bench runs on the cpu back end (torch {env.bench('cpu')})")

    install_and_bench("a wheel", wheel)
    assert "on the cpu back end" in run(env.python, "examples/accelerate_model.py", cwd=clone)
    print("ok: an example that is started in the checkout uses the installed kernels")
    output = run(env.python, "-W", "always", "-c", TWO_CALLS, cwd=clone)
    assert output.count(WARNING) == 1 and f"the checkout {clone}" in output, output
    print("ok: a checkout that shadows the installation gives one warning")

    log = env.install(sdist, CXX=str(folder / "no-compiler"), TSFAST_REQUIRE_BUILD="0")
    assert "slower PyTorch reference" in log, log
    output = run(env.python, "-W", "always", "-c", TWO_CALLS, cwd=folder)
    assert output.count(WARNING) == 1 and "compiler" in output, output
    env.bench("reference")
    print("ok: with no compiler, it installs and says that it runs the reference")

    if other_torch:
        other = Environment(folder / "other")
        other.pip("install", "--no-compile", f"torch=={other_torch}", wheel)
        assert "In agreement with the reference: cpu on cpu" in other.tsfast("check")
        print(f"ok: the same wheel passes tsfast check and bench on torch {other.bench('cpu')}")

    install_and_bench("an sdist", sdist)
    install_and_bench("a git URL", f"git+{clone.as_uri()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--torch", metavar="VERSION", help="also try the wheel on this release")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch).resolve(), args.torch)
