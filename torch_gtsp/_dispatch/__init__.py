"""How a function becomes a torch operator: tracing, operands, records and eager paths."""
