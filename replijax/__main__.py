"""`python -m replijax`."""

from replijax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
