"""``python -m jaxfilter``."""

from jaxfilter.app.cli import main

if __name__ == "__main__":
    main(prog_name="jaxfilter")
