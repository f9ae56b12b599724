"""A complex and its boundary matrices, from a Python list of triangles."""

from toponetx import SimplicialComplex

from experiments.speed import inputs
from experiments.speed.measure import in_turn, race
from torch_gtsp import CellComplex


def against_toponetx():
    triangles = inputs.triangles(100_000).tolist()

    def ours():
        X = CellComplex.from_simplices(triangles)
        return X, X.boundary(1), X.boundary(2)

    def theirs():
        domain = SimplicialComplex(triangles)
        return domain.incidence_matrix(1), domain.incidence_matrix(2)

    times, ((X, *_), expected) = in_turn([ours, theirs], 3)
    yield race(
        work="building from triangles",
        on=inputs.label("mesh", X),
        ours=times[0],
        peer="TopoNetX",
        theirs=times[1],
        gap=max(abs(X.boundary(k, format="scipy") - B).max() for k, B in enumerate(expected, 1)),
        tolerance=0,
    )
