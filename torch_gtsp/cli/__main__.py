"""``python -m torch_gtsp.cli`` is ``gtsp``."""

from torch_gtsp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
