"""`python -m d3lmpc` is the `d3lmpc` command."""

from d3lmpc.cli import main

raise SystemExit(main())
