"""Few cases in place of a product of parameters."""

import itertools

import pytest


def every_pair(**axes):
    """Parametrizes so that any two values of two axes meet in some case.

    That takes about as many cases as the product of the two longest axes.
    """
    cases = list(itertools.product(*(range(len(values)) for values in axes.values())))
    pairs = {case: set(itertools.combinations(enumerate(case), 2)) for case in cases}
    unmet, chosen = set().union(*pairs.values()), []
    while unmet:
        chosen.append(max(cases, key=lambda case: len(pairs[case] & unmet)))
        unmet -= pairs[chosen[-1]]
    rows = [[values[i] for values, i in zip(axes.values(), c, strict=True)] for c in sorted(chosen)]
    return pytest.mark.parametrize(
        list(axes), rows, ids=str, indirect=[name for name in axes if name == "backend"]
    )
