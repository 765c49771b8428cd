"""Nothing that was released has gone. released/ has the lists of 0.1.0 (8b93e81) and 0.4.0 (eb4df9a)."""

import pytest

from tests.compatibility.surface import PARTS, RELEASED, broken_promises


@pytest.mark.parametrize("part", PARTS)
def test_the_released_surface_is_still_there(part, tmp_path):
    present = {fact.strip() for fact in part(tmp_path)}
    releases = {path.parent.name: path.read_text() for path in RELEASED.glob(f"*/{part.__name__}.txt")}
    assert releases
    assert all(releases.values())
    broken = {version: broken_promises(set(text.splitlines()), present) for version, text in releases.items()}
    assert broken == {version: [] for version in releases}


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        ({"f", "f takes x", "f requires x", "f takes y", "g", "g requires z"}, []),
        ({"f", "f takes x"}, []),
        ({"f", "f requires x"}, ["lost: f takes x"]),
        ({"f", "f takes x", "f requires y"}, ["new: f requires y"]),
    ],
)
def test_only_a_loss_or_a_new_demand_breaks_a_promise(present, broken):
    assert broken_promises({"f", "f takes x", "f requires x"}, present) == broken
