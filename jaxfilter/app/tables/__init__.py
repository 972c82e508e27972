"""Reading a user's file as a table of numbers in time order. Start at ``read.read_table``."""
