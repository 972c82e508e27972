"""The jobs that the command line runs. ``registry`` says how to add one."""
