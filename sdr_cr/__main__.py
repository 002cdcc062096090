"""``python -m sdr_cr`` is the `sdr-cr` command."""

from sdr_cr.cli import main

if __name__ == "__main__":
    main()
