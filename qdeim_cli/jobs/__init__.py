"""A function per command: open the inputs, run the mathematics, write the outputs, return a report."""
