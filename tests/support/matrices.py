from swappers import MatrixSwapper
from swappers.expressions import parse_sets


def matrix(costs=None, **sets):
    return MatrixSwapper(parse_sets(sets, str), costs or {})
