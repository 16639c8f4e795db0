"""Runs the command line as `python -m occusk`."""

from occusk._cli import main

if __name__ == "__main__":
    main(prog_name="occusk")
