"""The library's components, which `jaxfilter.components` exports."""
