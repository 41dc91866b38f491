import pytest

import coxjax as cx
from tests.workflow import toy


@pytest.fixture(scope="session")
def fit():
    return cx.fit(toy.Toy(toy.prior()), toy.events(), **toy.SHORT)


@pytest.fixture(scope="session")
def counts_fit():
    return cx.fit(toy.Toy(), toy.counts(), **toy.SHORT)
