# A TNTP road network. net=true replaces opposite links by their net flow.
_target_: torch_gtsp.data.datasets.tntp
city: anaheim
net: false
