"""A short run of the properties of `make fuzz`, on the same mutations every time."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_mutated_samples(name):
    target, generator = TARGETS[name], random.Random(0)
    for _ in range(3000):
        target.run(target.mutated(generator.choice(target.samples), generator))
