"""One edge signal tells the projective plane from a square over Z and Z/2, but not over R."""

import pandas as pd
import torch

from experiments import _study
from torch_gtsp import CellComplex, class_norm, homology
from torch_gtsp.algebra import filling
from torch_gtsp.topology import boundary, projective_plane

# Where each edge is drawn on the unit square, as (edge, start, end). Glued sides are one edge.
A, B, C, D = (0, 0), (1, 0), (1, 1), (0, 1)
DRAWINGS = {
    "projective plane": [(0, A, D), (0, C, B), (1, A, B), (1, C, D), (2, A, C)],
    "square": [(0, A, B), (1, A, C), (2, A, D), (3, B, C), (4, C, D)],
}


def cases():
    square = CellComplex.from_simplices([(0, 1, 2), (0, 2, 3)])
    yield "projective plane", projective_plane(), torch.tensor([0, 0, 1])
    yield "square", square, boundary(torch.tensor([1, 1]), square, 2)


def describe(x, X, group):
    x = x.double() if group == "R" else x
    chain, least = filling(x, X, 1, group), class_norm(x, X, 1, group, p=1)
    return {
        **{f"H{k}": str(homology(X, k, group)) for k in range(3)},
        "boundary of": "nothing" if chain is None else " ".join(f"{c:g}" for c in chain.tolist()),
        "class norm": round(float(least.norm), 9),
    }


def draw(axes, name, x, rows):
    for edge, start, end in DRAWINGS[name]:
        colour = "C3" if x[edge] else "0.6"
        axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": colour, "lw": 2})
        middle = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
        label = f"{'abcde'[edge]}: {x[edge]}"
        axes.text(*middle, label, ha="center", va="center", backgroundcolor="white")
    verdicts = [f"over {row['group']}, the boundary of {row['boundary of']}" for row in rows]
    axes.set(title=name, xlim=(-0.15, 1.15), ylim=(-0.15, 1.15), xticks=[], yticks=[])
    axes.set_xlabel("\n".join(verdicts))


def main(argv=None):
    args = _study.parser(__doc__).parse_args(argv)
    rows, (drawn, panels) = [], _study.figure(1, 2, size=(3.6, 4.2))
    for (name, X, x), axes in zip(cases(), panels, strict=True):
        found = [{"space": name, "group": A, **describe(x, X, A)} for A in ("R", "Z", "Z/2")]
        draw(axes, name, x, found)
        rows += found
    table = pd.DataFrame(rows)
    _study.write(args.output, "projective_plane", table, drawn)
    return table


if __name__ == "__main__":
    main()
