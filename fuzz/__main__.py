"""Run one target under atheris: `python -m fuzz TARGET [libFuzzer flags]`, such as -max_total_time=600.

The corpus and any input that fails are kept in .cache/fuzz/TARGET.
"""

import importlib
import pkgutil
import sys
from pathlib import Path

import atheris

HERE = Path(__file__).parent


def main():
    targets = [module.name for module in pkgutil.iter_modules([str(HERE)]) if module.name[0] != "_"]
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(f"usage: python -m fuzz {{{','.join(targets)}}} [-max_total_time=SECONDS]")
    name, *flags = sys.argv[1:]
    with atheris.instrument_imports(include=["qsyncd"]):
        target = importlib.import_module(f"fuzz.{name}")
    folder = HERE.parent / ".cache" / "fuzz" / name
    corpus = folder / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.SEEDS):
        (corpus / f"seed{number}").write_bytes(seed)
    defaults = [f"-artifact_prefix={folder}/", "-max_len=4096", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], *defaults, *flags, str(corpus)], target.check)
    atheris.Fuzz()


main()
