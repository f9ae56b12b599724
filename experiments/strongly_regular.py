"""How many pairs of strongly regular graphs an untrained network confuses.

    python -m experiments.strongly_regular

The graphs are from Brendan McKay's collection. All in a family have the same parameters, so no
network as weak as the Weisfeiler-Leman test tells any two apart. A pair counts as confused if its
outputs differ by less than 1e-10 of their size. Relabelled copies show that rounding stays below.
"""

import networkx as nx
import pandas as pd
import torch
from torch_geometric.nn import GIN

from experiments import _study
from torch_gtsp import nn, topology
from torch_gtsp.data.datasets.cache import Upstream

FOLDER = "twitter-research/cwn/c4ddd24e251929f934f8a2467da98fdba376864d/datasets/SR_graphs/raw"
FAMILIES = {
    "sr16622": "2e258d3499c8e0f4bf1a9b98edb8bb5956bca794a0c07787d5227121044c50c1",
    "sr251256": "f55f86eb48cd61c3315c62341cc3a8c59289c58504edb3ab859d7ef2068b9aa4",
    "sr261034": "f0b4b4ad4507835703444c0f0990733e2f7cc31524cf91d04ba4a109f1fd52ac",
    "sr281264": "3859424c3e8facd4d3be701ff91fe38d5c43c7b7c1c0562a5d912b096a7ed2aa",
    "sr291467": "ea303aa60f98f01e6cc619884cd7d5716bfc00c38b7feaee080c7ff312781625",
    "sr351899": "a63871afc7e8a3a0d390d705c38a40ecc58e22563dcec8fafc9ea2879a361eb7",
    "sr361446": "f47de3ca58e807e9edbd13002ce3e71ed3ab813aa1517f8babde7dd0ab075854",
    "sr401224": "b899979459e6304bfff848d112d0ac8d738c837e5e21dc6e9d310a386aee8be6",
}
SAME = 1e-10


def family(name):
    """Each graph's ``edge_index``."""
    file = Upstream(f"strongly_regular/{name}.g6", f"{FOLDER}/{name}.g6", FAMILIES[name]).fetch()
    return [torch.tensor(list(graph.edges)).T for graph in nx.read_graph6(file)]


def rook_and_shrikhande():
    """The smallest such pair, as Cayley graphs of Z/4 x Z/4."""
    cells = torch.cartesian_prod(*[torch.arange(4)] * 2)
    a, b = ((cells[:, None] - cells) % 4).unbind(2)
    rook = (a == 0) ^ (b == 0)
    shrikhande = ((a == 0) | (b == 0) | (a == b)) & ((a | b) % 2 == 1)
    return [joined.triu().nonzero().T for joined in (rook, shrikhande)]


class Network(torch.nn.Module):
    def __init__(self, channels=16, layers=3):
        super().__init__()
        self.layers = torch.nn.ModuleList(nn.CellConv(-1, channels) for _ in range(layers))

    def forward(self, x, edge_index):
        X = topology.ring_complex(edge_index, max_size=6)
        xs = nn.Lift()(x, X)
        for layer in self.layers:
            xs = [torch.nn.functional.elu(y) for y in layer(xs, X)]
        return nn.Readout()(xs, X)[0]


@torch.no_grad()
def compare(graphs):
    """The pairs that each network confuses, our closest pair, and our largest rounding error."""
    ours, gin = Network().double(), GIN(1, 16, 3).double()
    x = torch.ones(int(graphs[0].max()) + 1, 1, dtype=torch.float64)
    found = torch.stack([ours(x, edges) for edges in graphs])
    again = torch.stack([ours(x, torch.randperm(len(x))[edges]) for edges in graphs[:5]])
    theirs = torch.stack([gin(x, torch.cat([e, e.flip(0)], 1)).sum(0) for e in graphs])
    apart, gin_apart = (torch.pdist(y) / y.norm(dim=1).max() for y in (found, theirs))
    return {
        "pairs": len(apart),
        "confused": int((apart < SAME).sum()),
        "confused by GIN": int((gin_apart < SAME).sum()),
        "closest": float(apart.min()),
        "rounding": float((again - found[:5]).norm(dim=1).max() / found.norm(dim=1).max()),
    }


def main(argv=None):
    options = _study.parser(__doc__.splitlines()[0]).parse_args(argv)
    torch.manual_seed(options.seed)
    families = (
        {"sr16622": rook_and_shrikhande()} if options.small else {n: family(n) for n in FAMILIES}
    )
    table = pd.DataFrame([{"family": n, **compare(graphs)} for n, graphs in families.items()])
    drawn, axes = _study.figure()
    table.plot.barh("family", ["closest", "rounding"], ax=axes, logx=True)
    _study.write(options.output, "strongly_regular", table, drawn)
    return table


if __name__ == "__main__":
    main()
