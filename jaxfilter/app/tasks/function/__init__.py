"""Running a function that the config names, such as an experiment."""
