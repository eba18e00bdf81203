"""``python -m xstlmm``."""

from xstlmm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
