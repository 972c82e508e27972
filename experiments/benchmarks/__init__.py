"""jaxfilter beside its peers. Run `make bench`."""
