"""Each fuzz target on its seeds and a few mutations of them, so that none rots between long runs."""

import importlib
import pkgutil
from random import Random

import pytest

import fuzz

TARGETS = [module.name for module in pkgutil.iter_modules(fuzz.__path__) if module.name[0] != "_"]


def test_the_parsers_have_targets():
    assert {"ntp", "nts_fields", "nts_records"} <= set(TARGETS)


@pytest.mark.parametrize("name", TARGETS)
def test_target_holds_on_seeds_and_mutations(name):
    target = importlib.import_module(f"fuzz.{name}")
    random = Random(1)
    assert target.SEEDS
    target.check(b"")
    for seed in target.SEEDS:
        target.check(seed)
        target.check(seed[: len(seed) // 2])
        for _ in range(4):
            mutant = bytearray(seed)
            mutant[random.randrange(len(mutant))] = random.randrange(256)
            target.check(bytes(mutant))
