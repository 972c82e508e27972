"""Files, configs, tasks, figures and the command line."""
